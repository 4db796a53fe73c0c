"""Where a function can fail to be analytic, read from its operations and not from samples.

It can only do so at a zero of a denominator, or where the argument of a root, a power or a
logarithm is not positive.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import jax
from jax.extend.core import JaxprEqn, Literal

from tdsjax.model.forms import Analytic
from tdsjax.model.reading.traversal import nested, operation
from tdsjax.numerics.errors import TdsError
from tdsjax.spectrum.evaluators.sampled.flattening import ENTIRE_CALLS, INVERTING_CALLS, flatten

# How a value depends on s.
CONSTANT, AFFINE, RATIONAL, GENERAL = range(4)

REARRANGING = {
    *("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "rev"),
    *("convert_element_type", "copy", "copy_p"),
}
ARITHMETIC = {"add", "add_any", "sub", "neg", "mul", "div", "integer_pow", "square"}
_LINEAR = {"add", "add_any", "sub", "neg", "concatenate", "stack", "pad", "reduce_sum", "cumsum"}
_INDEXING = {"gather", "dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add", "split"}
_ALGEBRAIC = REARRANGING | ARITHMETIC | _LINEAR | _INDEXING | INVERTING_CALLS
_ALGEBRAIC |= {"dot_general", "select_n", "reduce_prod", "det", "_det", "pow", "sqrt", "rsqrt"}
_OSCILLATING = {"exp", "exp2", "expm1", "sinh", "cosh", "tanh", "sin", "cos", "tan", "logistic"}
_OSCILLATING |= {"sinc", "expm", "mean_exp"}
_KEEPING_ZEROS = REARRANGING - {"slice"} | {"neg", "square", "sqrt", "pow", "reduce_prod"}

# Cuts lie where ``offset + factor * x ** power`` is not positive, for the argument x.
_CUTS = {
    **dict.fromkeys(("sqrt", "rsqrt", "pow", "log"), ((0, 1, 1),)),
    "log1p": ((1, 1, 1),),
    **dict.fromkeys(("asin", "acos", "atanh"), ((1, 1, 1), (1, -1, 1))),
    **dict.fromkeys(("asinh", "atan"), ((1, 1, 2),)),
    "acosh": ((-1, 1, 1),),
}
_WATCHED = {"div", "triangular_solve", *_CUTS, *_OSCILLATING}


class Denominator(NamedTuple):
    """A factor that is divided by: each entry of the variable, or through "det" each matrix."""

    variable: Any
    through: str = ""

    @property
    def size(self) -> int:
        return math.prod(self.variable.aval.shape[: -2 if self.through else None])


class Cut(NamedTuple):
    """The set where ``offset + factor * x ** power <= 0``, for the argument x of an operation."""

    equation: JaxprEqn
    offset: int
    factor: int
    power: int

    @property
    def variable(self) -> Any:
        return self.equation.invars[0]


@dataclass(eq=False)
class Graph:
    """The operations of a function, with the places where it may be singular."""

    flat: Any  # a closed jaxpr
    dependence: dict = field(default_factory=dict)
    sources: dict = field(default_factory=dict)  # the operation that gives each variable
    denominators: list[Denominator] = field(default_factory=list)
    essential: set[Denominator] = field(default_factory=set)  # poles inside exp, sin, ...
    cuts: list[Cut] = field(default_factory=list)
    waves: list[JaxprEqn] = field(default_factory=list)  # exponentials and their relatives
    root: Any = None  # the first square root that a wave depends on

    @property
    def output(self) -> Any:
        return self.flat.jaxpr.outvars[0]

    def kind(self, variable: Any) -> int:
        """How a variable depends on s."""
        return (
            CONSTANT if isinstance(variable, Literal) else self.dependence.get(variable, CONSTANT)
        )

    def is_solvable(self, factor: Denominator) -> bool:
        """Whether all the zeros of a denominator are those of a polynomial."""
        return self.kind(factor.variable) <= (AFFINE if factor.through else RATIONAL)

    def is_straight(self, cut: Cut) -> bool:
        """Whether a cut is a ray."""
        return self.kind(cut.variable) == AFFINE and cut.power == 1

    @property
    def continued(self) -> list[Cut]:
        """The square roots of rational scalars."""
        return [
            cut
            for cut in self.cuts
            if operation(cut.equation) == "sqrt" and self.kind(cut.variable) == RATIONAL
            if cut.variable.aval.size == 1
        ]

    @property
    def watched(self) -> tuple[list[Denominator], list[Cut]]:
        """What can be neither located nor multiplied out, and so is followed along contours."""
        return (
            [d for d in self.denominators if d in self.essential and not self.is_solvable(d)],
            [cut for cut in self.cuts if not self.is_straight(cut)],
        )

    @property
    def divisors(self) -> list[Denominator]:
        """The denominators that bring at most poles; first those that cannot be solved."""
        plain = (d for d in self.denominators if d not in self.essential)
        return sorted(plain, key=self.is_solvable)

    @property
    def divisor_count(self) -> int:
        """The number of scalar divisors."""
        return sum(factor.size for factor in self.divisors)

    @property
    def unsolved_count(self) -> int:
        """The number of scalar divisors whose zeros cannot be located."""
        return sum(factor.size for factor in self.divisors if not self.is_solvable(factor))

    def first_divisors(self, count: int) -> list[Denominator]:
        """Those that make up the first ``count`` scalar divisors."""
        totals = accumulate(factor.size for factor in self.divisors)
        return [d for d, total in zip(self.divisors, totals, strict=True) if total <= count]


def graph_of(form: Analytic) -> Graph:
    """Read a form's function; done once for each function and shape of its arguments."""
    shapes = tuple(
        jax.ShapeDtypeStruct(jax.numpy.shape(value), jax.numpy.result_type(value))
        for value in form.arguments
    )
    return _read(form.function, shapes)


@lru_cache(maxsize=128)
def _read(function: Callable[..., jax.Array], shapes: tuple) -> Graph:
    found = Graph(flatten(function, shapes))
    jaxpr = found.flat.jaxpr
    found.dependence[jaxpr.invars[0]] = AFFINE
    upstream: dict[Any, set[Denominator]] = {}
    roots: dict[Any, Any] = {}
    for equation in jaxpr.eqns:
        varying = [variable for variable in equation.invars if found.kind(variable)]
        if not varying:
            continue
        name = operation(equation)
        _refuse_hidden_singularities(equation)
        inherited = set().union(*(upstream.get(variable, ()) for variable in varying))
        is_complex = any(out.aval.dtype.kind == "c" for out in equation.outvars)
        varying_exponent = name == "pow" and found.kind(equation.invars[1])
        if is_complex and (name not in _ALGEBRAIC or varying_exponent):
            found.essential |= inherited
        divisors = list(_divisors(found, equation)) if is_complex else []
        found.denominators += [d for d in dict.fromkeys(divisors) if d not in found.denominators]
        if is_complex and name in _CUTS and found.kind(equation.invars[0]):
            found.cuts += [Cut(equation, *shape) for shape in _CUTS[name]]
        root = next((roots[x] for x in varying if roots.get(x) is not None), None)
        if is_complex and name in _OSCILLATING:
            found.waves.append(equation)
            found.root = root if found.root is None else found.root
        for out in equation.outvars:
            roots[out] = out if name == "sqrt" else root
            found.dependence[out] = _dependence(found, equation)
            found.sources[out] = equation
            upstream[out] = inherited | set(divisors)
    return found


def _dependence(found: Graph, equation: JaxprEqn) -> int:
    name, kinds = operation(equation), [found.kind(variable) for variable in equation.invars]
    scaling = name in ("mul", "dot_general") and min(kinds) == CONSTANT
    scaling |= name == "div" and kinds[1] == CONSTANT
    scaling |= name == "select_n" and kinds[0] == CONSTANT
    if max(kinds) == AFFINE and (scaling or name in REARRANGING | _LINEAR | _INDEXING):
        return AFFINE
    return max(RATIONAL, *kinds) if name in REARRANGING | ARITHMETIC else GENERAL


def _divisors(found: Graph, equation: JaxprEqn) -> Iterator[Denominator]:
    name, first = operation(equation), equation.invars[0]
    if name == "div":
        yield from _factors(found, equation.invars[1])
    elif not found.kind(first):
        return
    elif _may_be_negative_power(equation):
        yield from _factors(found, first)
    elif name in INVERTING_CALLS or name == "triangular_solve":
        yield Denominator(first, "det")


def _may_be_negative_power(equation: JaxprEqn) -> bool:
    if operation(equation) == "pow":
        exponent = equation.invars[1]
        return not isinstance(exponent, Literal) or complex(exponent.val).real < 0
    return operation(equation) == "integer_pow" and equation.params["y"] < 0


def _factors(found: Graph, variable: Any) -> Iterator[Denominator]:
    """Split a product, so that a repeated factor has exact, simple roots."""
    if found.kind(variable) == CONSTANT:
        return
    equation = found.sources.get(variable)
    name = operation(equation) if equation else ""
    if equation is None or found.kind(variable) == AFFINE:
        yield Denominator(variable)
    elif name in ("mul", "select_n"):
        for operand in equation.invars[name == "select_n" :]:
            yield from _factors(found, operand)
    elif name in _KEEPING_ZEROS or name in ("div", "integer_pow"):
        # The other zeros of a quotient are poles of its divisor, which are listed already.
        yield from _factors(found, equation.invars[0])
    elif name != "exp":
        yield Denominator(variable)


def _refuse_hidden_singularities(equation: JaxprEqn) -> None:
    if operation(equation) in ENTIRE_CALLS | INVERTING_CALLS:
        return
    is_open_loop = operation(equation) == "while"  # which has no reverse derivative
    for inner in list(nested([equation]))[1:]:
        name = inner.primitive.name
        is_complex = any(out.aval.dtype.kind == "c" for out in inner.outvars)
        if is_complex and (name in _WATCHED or is_open_loop or _may_be_negative_power(inner)):
            raise TdsError(
                f"The function applies '{name}' inside '{operation(equation)}', where its poles, "
                "branch cuts and delays cannot be located. Write the loop as a Python loop, or as "
                "an operation on arrays."
            )
