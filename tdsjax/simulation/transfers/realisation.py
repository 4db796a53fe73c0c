"""A proper transfer as states and signals in time. The blocks keep their own states."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.delays import Delay, snapped
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial
from tdsjax.model.algebra.first_order import RANK_TOLERANCE, is_invertible, rank_of
from tdsjax.model.algebra.program import Program, is_smooth, probe
from tdsjax.model.algebra.terms import Key
from tdsjax.model.diagrams.bordering import bordered, in_inverse_powers
from tdsjax.model.diagrams.equations import equations_of
from tdsjax.model.diagrams.reading import Reading
from tdsjax.model.diagrams.transfer import Transfer, inputs_of, read, zero_inputs
from tdsjax.model.forms import Window
from tdsjax.model.kernels import kernel_value
from tdsjax.numerics.errors import TdsError, is_traced
from tdsjax.simulation.transfers import rewriting
from tdsjax.simulation.transfers.rewriting import Terms, moved

_FEW_SIGNALS = 8
_FRACTIONAL = (
    "is fractional, or no quotient of polynomials, delays and kernels, so no delay equation "
    "describes it. A gamma kernel needs a whole shape that is not traced. Approximate the block "
    "by a rational one; give a large inverse of a matrix to tds.descriptor."
)
_IMPROPER = (
    "is improper: it has more zeros than poles, so it differentiates its input. Add a filter to "
    "the derivative, or put the block in series with its plant."
)
_UNSOLVED = (
    "cannot be solved forwards in time: it inverts a block whose leading gain is singular, or is "
    "of advanced type. Write the inverse as a formula, and filter each derivative."
)
_NOT_FINITE = "has a gain that is NaN or infinite. Check the values of its parameters."
_ADVANCE = "has a negative net delay, so its output would come before its input. Check the signs."


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Realisation:
    """(x', z) = present (x, u) + sum_j past[j] z(t - delays[j]), where z ends with the outputs.

    After the delays, `past` has a matrix for each of the `windows`, through which it reads z.
    """

    present: jax.Array
    past: jax.Array
    delays: jax.Array
    windows: tuple[Window, ...]
    shape: tuple[int, int] = field(metadata={"static": True})

    @property
    def states(self) -> int:
        return self.present.shape[1] - self.shape[1]

    def __call__(self, x: jax.Array, u: jax.Array, delayed: jax.Array) -> list[jax.Array]:
        """The rate and the signals."""
        both = self.present @ jnp.append(x, u) + jnp.einsum("jab,jb->a", self.past, delayed)
        return jnp.split(both, [self.states])

    def at(self, s: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The transfer to (x, z), and what its size would be if nothing in it cancelled."""
        n, weights = self.states, jnp.exp(-s * self.delays)
        weights = jnp.hstack([weights, *(kernel_value(window, s) for window in self.windows)])
        own = jnp.diag(jnp.where(np.arange(len(self.present)) < n, s, 1))
        loop = jnp.hstack([self.present[:, :n], jnp.tensordot(weights, self.past, 1)])
        sizes = jnp.hstack(
            [abs(self.present[:, :n]), jnp.tensordot(abs(weights), abs(self.past), 1)]
        )
        inverse = jnp.linalg.inv(own - loop)
        values = inverse @ self.present[:, n:]
        return values, abs(inverse) @ ((abs(own) + sizes) @ abs(values))


class _Implicit(NamedTuple):
    """Observer form: pivot v + x[firsts] = the inputs' rows, and x' = chain x + rates v."""

    gains: list[Node]  # [pivot; rates] for each key
    keys: list[Key]  # the present, then plain delays, then windows
    firsts: np.ndarray
    chain: np.ndarray


def realisation_of(block: Transfer) -> Realisation:
    """Or an error that says why there is none."""

    def refusal(cause: str) -> TdsError:
        return TdsError(f"The block {block.description} {cause}")

    inputs = inputs_of(block._checked(whole=True))
    concrete = {at: x for at, x in enumerate(inputs) if not is_traced(x)}

    def known(node: Node) -> float | None:
        if not node.inputs <= concrete.keys():
            return None
        return float(Program([node])([concrete.get(at) for at in range(len(inputs))])[0].real)

    def guess(node: Node) -> float:
        value = known(node)
        return float(probe([node], (0,), known=concrete)[0][0].real) if value is None else value

    try:
        terms = _terms_of(read(block).with_zeros(zero_inputs(block)))
        terms = rewriting.without_kernels(terms, known)
    except (NotQuasiPolynomial, rewriting.Fractional):
        raise refusal(_FRACTIONAL) from None
    if not all(np.isfinite(guess(key.delay.node())) for key in terms):
        raise refusal("has a delay that is NaN or infinite. Check the values of its parameters.")
    try:
        terms = rewriting.without_advances(terms, block.shape, guess)
        terms, excess = in_inverse_powers(terms, block.shape)
    except (NotQuasiPolynomial, ValueError):
        raise refusal(_UNSOLVED) from None
    if excess > 0:
        raise refusal(_IMPROPER)
    implicit = _observer_form(terms, known)
    if any((known(snapped(x.delay.node())) or 0) < 0 for x in implicit.keys):
        raise refusal(_ADVANCE)
    unknowns = np.arange(len(implicit.firsts))
    if not is_invertible(moved(implicit.gains[0], unknowns, unknowns)):
        raise refusal(_UNSOLVED)
    try:
        result = _explicit(implicit, block.shape, lambda nodes: _values(nodes, inputs))
    except np.linalg.LinAlgError:
        raise refusal(_UNSOLVED) from None
    if not all(is_traced(x) or np.isfinite(x).all() for x in jax.tree.leaves(result)):
        raise refusal(_NOT_FINITE)
    return result


@lru_cache(maxsize=64)
def _terms_of(reading: Reading) -> Terms:
    return bordered(*equations_of(reading.diagram, reading.minors, may_add_modes=True))


def _values(nodes: list[Node], inputs: list[Any]) -> list[Any]:
    """Concrete if their own inputs are, so that a traced gain leaves the delays known."""
    used = frozenset().union(*(node.inputs for node in nodes))
    return Program(nodes)([x if at in used else None for at, x in enumerate(inputs)])


def _observer_form(terms: Terms, known: rewriting.Known) -> _Implicit:
    """Of a matrix in powers of 1 / s. A row has a state for each power."""
    size = rewriting.size_of(terms)
    depths = np.max([key.power * x.support.any(axis=1) for key, x in terms.items()], axis=0)
    owners = np.repeat(np.arange(size), depths)
    powers = 1 + np.arange(len(owners)) - np.repeat(np.cumsum(depths) - depths, depths)
    firsts = 1.0 * (np.arange(size)[:, None] == owners) * (powers == 1)
    chain = np.eye(len(owners), k=1) * (powers > 1)
    rows, powers = np.r_[np.arange(size), owners], np.r_[np.zeros(size), powers]
    gains = {Key(): ex.zeros((len(rows), size))}
    for key, coef in sorted(terms.items(), key=lambda term: len(term[0].kernels)):
        delay = Delay() if known(snapped(key.delay.node())) == 0 else key.delay
        placed = moved(coef, np.where(powers == key.power, rows, -1), np.arange(size))
        own = Key(0, delay, key.kernels)
        gains[own] = gains[own] + placed if own in gains else placed
    return _Implicit(list(gains.values()), list(gains), firsts, chain)


def _delayed_signals(gains: list[Node], size: int) -> tuple[np.ndarray, np.ndarray]:
    """Columns and a matrix, with gain = gain[:, columns] @ matrix for all values of the parameters.

    A delay behind a large model reads all its states, but only as a few outputs.
    """
    from scipy.linalg import qr

    used = np.flatnonzero(sum((gain.support.any(axis=0) for gain in gains), np.zeros(size)))
    units = np.eye(size)[used]
    if len(used) <= _FEW_SIGNALS or not all(map(is_smooth, gains)):
        return used, units
    samples = np.concatenate(probe(gains, (0.3,) * 4)).transpose(2, 0, 1)[..., used]
    rows = samples[1:].reshape(-1, len(used))
    if not np.isfinite(samples).all() or 2 * (rank := rank_of(rows)) > len(used):
        return used, units
    chosen = qr(rows, mode="r", pivoting=True)[1][:rank]
    mixture = np.linalg.lstsq(rows[:, chosen], rows)[0]
    trial, scales = samples[0], abs(rows).max(axis=0)
    sizes = (abs(trial) / np.where(scales > 0, scales, 1)).max(axis=1, keepdims=True) * scales
    fits = abs(trial[:, chosen] @ mixture - trial) <= RANK_TOLERANCE * sizes
    return (used[chosen], mixture @ units) if fits.all() else (used, units)


def _explicit(
    implicit: _Implicit, shape: tuple[int, int], values: Callable[[list[Node]], list[Any]]
) -> Realisation:
    """Solve for the unknowns. Only those that enter a delay, and the outputs, stay signals."""
    (outputs, inputs), (size, states) = shape, implicit.firsts.shape
    read, mixture = _delayed_signals(implicit.gains[1:], size)
    read = np.r_[read, size - outputs : size]
    mixture = np.vstack([mixture, np.eye(size)[-outputs:]])
    gains = values(implicit.gains)
    xp = jnp if is_traced(gains) else np
    entering = np.eye(size + states)[:, size - outputs - inputs : size - outputs]
    fixed = np.hstack([np.vstack([implicit.firsts, implicit.chain]), -entering])
    sources = xp.hstack([fixed, *(gain[:, read] for gain in gains[1:])])
    with np.errstate(all="ignore"):
        unknowns = -xp.linalg.solve(gains[0][:size], sources[:size])
        both = xp.vstack([sources[size:] + gains[0][size:] @ unknowns, mixture @ unknowns])
    past = both[:, states + inputs :].reshape(len(both), len(gains) - 1, len(read))
    nodes = [ex.ZERO, *(snapped(key.delay.node()) for key in implicit.keys[1:] if not key.kernels)]
    delays = values([ex.stack(nodes)])[0][1:]
    windows = tuple(x for key in implicit.keys for x in key.kernels)
    windows = jax.tree.map(lambda node: values([node])[0] * 1.0, windows)
    return Realisation(both[:, : states + inputs], past.swapaxes(0, 1), delays, windows, shape)
