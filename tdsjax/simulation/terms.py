"""A linear system as numerical terms, in unknowns whose highest derivatives can be solved for."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.delays import Delay, snapped
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial
from tdsjax.model.algebra.first_order import rank_of
from tdsjax.model.algebra.program import Program, probe
from tdsjax.model.algebra.rounded import Rounded
from tdsjax.model.algebra.semi_explicit import with_least_degrees
from tdsjax.model.algebra.terms import Key, Terms
from tdsjax.model.factoring.arrays import lifted, lowered
from tdsjax.model.factoring.expanding import expanded
from tdsjax.model.forms import Kernel
from tdsjax.model.layouts import Layouts
from tdsjax.model.system import System, structure_of, switched_off
from tdsjax.numerics.errors import TdsError, is_traced

_NO_EQUATION = (
    "tds.simulate needs a quasi-polynomial, with or without the distributed kernels, and this is "
    "another kind of function of s. tds.roots gives its modes instead."
)
_UNSOLVABLE = (
    "tds.simulate needs equations that can be solved for the highest derivative of each unknown, "
    "without their delayed terms. These have a higher index than one, or are advanced, or are a "
    "quotient that would differentiate the forcing. Reduce the index, or give no forcing."
)


class Term(NamedTuple):
    """coef s^power exp(-s delay) times the kernels."""

    power: int
    delay: Any
    kernels: tuple[Kernel, ...]
    coef: Any
    columns: np.ndarray  # those of coef that are not zero

    @property
    def is_delayed(self) -> bool:
        return is_traced(self.delay) or bool(self.delay != 0)


class Linear(NamedTuple):
    """(sum of terms) v = inlet u(t + advance), and the user's x = outlet v.

    Before the start v = intake x.
    """

    terms: list[Term]
    degrees: np.ndarray  # the highest derivative of each unknown; 0 if it is algebraic
    inlet: np.ndarray
    outlet: np.ndarray
    intake: np.ndarray
    advance: Any
    shape: tuple[int, ...]  # of x


def lead_of(terms: list[Term], degrees: np.ndarray) -> Any:
    """The undelayed coefficients of the highest derivatives."""
    plain = (x for x in terms if not (x.is_delayed or x.kernels))
    return sum((x.coef * (degrees == x.power) for x in plain), np.zeros((len(degrees),) * 2))


def linear_terms(system: System, is_forced: bool) -> Linear:
    """In the user's own unknowns if possible, and otherwise in constant combinations of them."""
    structure, inputs = structure_of(switched_off(system))
    if structure.is_deflated:
        raise TdsError("A deflated system no longer has your states. Simulate the original one.")
    if (layouts := structure.layouts) is None:
        raise TdsError(_NO_EQUATION)
    shape = layouts.value.shape[:1]
    try:
        free = _without_poles(layouts) if layouts.is_quotient else lowered(layouts.value)
    except NotQuasiPolynomial:
        raise TdsError(_NO_EQUATION) from None
    lag = _common_delay(free, inputs)
    matrix = tm.broadcast(_advanced(free, lag), (*shape, *shape) or (1, 1))
    inlet = outlet = intake = np.eye(matrix.shape[0])
    if layouts.is_quotient and is_forced:
        # N / M: the free response, plus M times the response of N to the forcing.
        (whole,) = lifted(layouts.value).products()
        above, below = expanded(whole.numerator), expanded(whole.denominator)
        parts = (_advanced(x, _common_delay(above, inputs)) for x in (above, tm.negative(below)))
        entries = [ex.ZERO, _advanced(free, lag), *parts, -ex.ONE, ex.ONE]
        matrix, lag = tm.gather(entries, np.array([[1, 0, 0], [0, 2, 0], [4, 3, 5]])), Delay()
        intake, inlet, outlet = np.eye(3)[:, :1], np.eye(3)[:, 1:2], np.eye(3)[2:]
    (advance,) = _values([lag.node()], inputs)
    for _ in range(2):
        terms, degrees, is_solvable = _numbered(matrix, inputs)
        if is_solvable:
            return Linear(terms, degrees, inlet, outlet, intake, advance, shape)
        matrix, change = _with_null_columns(matrix, inputs)
        outlet, intake = outlet @ change, np.linalg.solve(change, intake)
    raise TdsError(_UNSOLVABLE)


def _without_poles(layouts: Layouts) -> tm.Value:
    """Terms with the roots of a scalar quotient, and no others."""
    if layouts.value.shape:
        raise TdsError(
            "tds.simulate needs differential equations, and this matrix has a denominator. "
            "Multiply each row by its own, or write the model with tds.transfer."
        )
    if layouts.zeros is None or layouts.zeros.denominator.powers:
        raise TdsError(
            "The numerator and the denominator of this function share a root, so the numerator "
            "has a false mode. Write (1 - exp(-s tau)) / s with tds.exponential_kernel or "
            "tds.uniform_kernel, or cancel the common factor."
        )
    return expanded(layouts.zeros)


def _advanced(terms: tm.Value, lag: Delay) -> tm.Value:
    return tm.multiply(terms, Terms((), {Key(delay=-lag): ex.ONE}))


def _values(nodes: Sequence[Node], inputs: Sequence[Any]) -> list[Any]:
    """Each is concrete unless it depends on a traced input itself."""
    hidden = {at for at, x in enumerate(inputs) if is_traced(x)}
    known = [None if at in hidden else x for at, x in enumerate(inputs)]
    values: dict[Node, Any] = {}
    for given, is_open in ((known, False), (inputs, True)):
        if own := [node for node in nodes if bool(node.inputs & hidden) == is_open]:
            values.update(zip(own, Program(own)(given), strict=True))
    return [values[node] * 1.0 for node in nodes]


def _common_delay(terms: tm.Value, inputs: Sequence[Any]) -> Delay:
    """The shortest of the highest power, if it is a factor of the whole equation."""
    keys = tm.coefs_of(terms)
    degree = max(key.power for key in keys)
    delays = [key.delay for key in keys if key.power == degree and not key.kernels]
    values = _values([delay.node() for delay in delays], inputs)
    if is_traced(values) or not delays:
        return Delay() if Delay() in delays or not delays else delays[0]
    return delays[int(np.argmin(values))]


def _numbered(matrix: tm.Value, inputs: Sequence[Any]) -> tuple[list[Term], np.ndarray, bool]:
    """The terms, the degree of each column, and whether the leading coefficients are regular."""
    coefs = tm.coefs_of(matrix)
    nodes, tree = jax.tree.flatten(
        [(snapped(k.delay.node()), k.kernels, x) for k, x in coefs.items()]
    )
    numbers = jax.tree.unflatten(tree, _values(nodes, inputs))
    terms, trials = [], []
    for (key, node), (delay, kernels, coef) in zip(coefs.items(), numbers, strict=True):
        trial = probe([node], (0.3,))[0][..., 0] if is_traced(coef) else coef
        terms.append(Term(key.power, delay, kernels, coef, (trial != 0).any(axis=0)))
        trials.append(terms[-1]._replace(coef=np.nan_to_num(trial, nan=1.0)))
    degrees = np.max([term.power * term.columns for term in terms], axis=0)
    lead = lead_of(trials, degrees)
    return terms, degrees, rank_of(lead) == len(lead)


def _with_null_columns(matrix: tm.Value, inputs: Sequence[Any]) -> tuple[tm.Value, np.ndarray]:
    """matrix T and T, where the columns of T include those that a singular E sends to zero."""
    coefs, size = tm.coefs_of(matrix), matrix.shape[0]
    values = _values(list(coefs.values()), inputs)
    known = [
        x if is_traced(y) else ex.constant(y) for x, y in zip(coefs.values(), values, strict=True)
    ]
    matrix = tm.collect(matrix.shape, zip(coefs, known, strict=True))
    places = np.vstack(ex.positions([matrix.shape] * 2))
    both, _ = with_least_degrees(Rounded.of(tm.gather([matrix, ex.constant(np.eye(size))], places)))
    return both[:size, :].terms(), both[size:, :].numbers.value
