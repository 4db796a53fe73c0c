"""A SymPy expression, equation, polynomial or matrix as a JAX function."""

from typing import Any

import sympy
from sympy.core.function import AppliedUndef

from tdsjax.model.text import Parsed, canonical_name
from tdsjax.numerics.errors import TdsError

_VARIABLES = ("s", "lambda", "lamda")


def from_sympy(formula: Any) -> Parsed:
    """The variable is the symbol named s, or else λ. The others are parameters, in name order."""
    formula = _expression(formula)
    symbols = sorted(formula.free_symbols, key=str)
    names = [canonical_name(str(symbol)) for symbol in symbols]
    variable = next((name for name in _VARIABLES if name in names), None)
    if variable is None:
        raise TdsError(
            "The expression has no symbol named s or lambda. Give the variable that name."
        )
    # Code is printed with 15 digits by default, and JAX refuses integers beyond 64 bits.
    wide = [x for x in formula.atoms(sympy.Number) if x.is_Float or abs(x) > 2**53]
    formula = formula.xreplace({x: sympy.Float(x, 17) for x in wide})
    compiled = sympy.lambdify(symbols, formula, modules="jax", dummify=True, cse=True)

    def function(s: Any, /, **values: Any) -> Any:
        return compiled(*(s if name == variable else values[name] for name in names))

    return Parsed(function, tuple(dict.fromkeys(name for name in names if name != variable)))


def _expression(formula: Any) -> Any:
    if isinstance(formula, sympy.Equality):
        formula = formula.lhs - formula.rhs
    if isinstance(formula, sympy.Poly):
        formula = formula.as_expr()
    if not isinstance(formula, sympy.Expr | sympy.MatrixBase):
        raise TdsError(
            f"A system cannot be made from a SymPy {type(formula).__name__}. "
            "Give the characteristic function as an expression or a square matrix."
        )
    formula = formula.doit()
    if formula.has(sympy.nan, sympy.oo, -sympy.oo, sympy.zoo):
        raise TdsError("The expression holds NaN or infinity. Give finite numbers.")
    for unknown in formula.atoms(AppliedUndef, sympy.Integral, sympy.Sum, sympy.Derivative):
        raise TdsError(
            f"{unknown!s:.60} has no closed form. Substitute one, or write a JAX function, with "
            "tds.uniform_kernel or tds.exponential_kernel for a distributed delay."
        )
    return formula
