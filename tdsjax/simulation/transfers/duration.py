"""How long a step response takes."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.model.diagrams.transfer import Transfer
from tdsjax.numerics.compiling import is_inside_jit, question
from tdsjax.numerics.elementary import EPSILON
from tdsjax.numerics.errors import is_traced
from tdsjax.simulation.transfers.realisation import Realisation
from tdsjax.spectrum.abscissa import rightmost
from tdsjax.spectrum.stability import checked_form

_State = TypeVar("_State")

_POINTS = 2.0 ** np.arange(-40, 48)
# A sum of T(2^j s) that is zero for each power of s from -4 to 4. It weighs the impulse response
# by a bump around t = 1 / (16 s), and so is small once that has ended or is a polynomial.
_TAPS = np.poly(2.0 ** np.arange(-4, 5))[::-1]
_OCTAVES = 2.0 ** np.arange(len(_TAPS))
_BUMP = abs(np.exp(-np.outer(np.geomspace(1e-4, 10, 200), _OCTAVES)) @ _TAPS).max()
_VISIBLE = 1e-3  # of the gain
_TIME_CONSTANTS = 0.1  # over s of the first visible sum, which for one lag makes 20 to 40 of them
_WITHOUT_SCALE = 10.0
_LONGER, _MOST_ROUNDS = 3.0, 10
_UNSEEN = 2e-3  # of the peak, in a plot
_NO_OVERSHOOT = 1e-5  # of the peak: what a response that has not yet swung may still have to go
NOISE = 1e-7  # of the greatest output: far above the solver's default tolerance


class Outlook(NamedTuple):
    """What is known before a simulation."""

    duration: jax.Array
    final: jax.Array  # T(0), as (inputs, outputs)
    abscissa: jax.Array  # zero if it cannot be told from that


def fixed(tree: Any) -> Any:
    """Without derivatives. What is concrete stays so."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, tree)


def repeat(
    goes_on: Callable[[_State], Any], step: Callable[[_State], _State], state: Any
) -> _State:
    """A while loop, in Python if the state is concrete, so that the solver is compiled once."""
    if is_traced(state) or is_inside_jit():
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


@question
def outlook_of(block: Transfer, model: Realisation) -> Outlook:
    block = fixed(block)
    found = rightmost(checked_form(block.system, 0.0))
    return _outlook(fixed(model), block(0.0), found.root, found.error)


@jax.jit
def _outlook(model: Realisation, final: jax.Array, root: jax.Array, blur: jax.Array) -> Outlook:
    gains, gross = (part[:, -model.shape[0] :] for part in lax.map(model.at, _POINTS))
    places = np.arange(len(_POINTS) - len(_TAPS) + 1)[:, None] + np.arange(len(_TAPS))
    sums = jnp.tensordot(_TAPS, gains[places], (0, 1))
    noise = 16 * EPSILON * jnp.tensordot(abs(_TAPS), gross[places], (0, 1))
    sizes = lax.cummax(jnp.nan_to_num(abs(gains)), axis=0, reverse=True)[places[:, 0]]
    is_visible = (abs(sums) > _VISIBLE * _BUMP * sizes + noise).any(axis=(1, 2))
    duration = _TIME_CONSTANTS / jnp.asarray(_POINTS)[is_visible.argmax()]
    longest = model.delays.max(initial=0)
    duration = jnp.maximum(jnp.where(is_visible.any(), duration, _WITHOUT_SCALE), 3 * longest)
    is_clear = abs(root.real) > 1e-8 / duration + jnp.where(blur < jnp.inf, blur, 0)
    abscissa = jnp.where(is_clear, root.real, 0)
    growing = 2 * longest + 4 / jnp.where(abscissa > 0, abscissa, 0)
    final = final if jnp.iscomplexobj(model.present) else final.real
    return Outlook(jnp.minimum(duration, growing), final.reshape(model.shape).T, abscissa)


class Run(NamedTuple):
    """A step response, with its values and their error as (inputs, times, outputs)."""

    duration: jax.Array
    values: Any
    error: Any


def until_settled(
    solve: Callable[[Any], Any], grid: Callable[[Any], Any], outlook: Outlook, band: Any = None
) -> Run:
    """Lengthen the run until its last third shows nothing new, in a plot or to a settling band."""

    def longer(state: tuple) -> tuple:
        count, _, run = state
        duration = run.duration * _LONGER
        run = Run(duration, *solve(times := grid(duration)))
        return count + 1, _is_settling(times, run, outlook, band, count), run

    first = outlook.duration / _LONGER
    shape = len(outlook.final), jax.eval_shape(grid, first).size, outlook.final.shape[1]
    blank = Run(first, np.zeros(shape, outlook.final.dtype), np.zeros(shape))
    return repeat(lambda state: state[1], longer, (0, True, blank))[2]


@jax.jit
def _is_settling(times: Any, run: Run, outlook: Outlook, band: Any, count: Any) -> jax.Array:
    """Whether it has not settled yet, but will."""
    gaps, peaks = run.values - outlook.final[:, None], abs(run.values).max(axis=1)
    thirds = jnp.floor(3 * times / times[-1])[:, None]
    middle, last = (jnp.where(x, abs(gaps), 0).max(axis=1) for x in (thirds == 1, thirds > 1))
    allowed = _UNSEEN * peaks
    if band is not None:
        swing = jnp.minimum(gaps.max(axis=1), -gaps.min(axis=1))
        allowed = jnp.clip(0.1 * swing, _NO_OVERSHOOT * peaks, allowed)
        inside = jnp.where(abs(outlook.final) > NOISE * peaks, abs(outlook.final), jnp.inf)
        allowed = jnp.minimum(allowed, 0.1 * band * inside)
    is_open = last > allowed + 3 * run.error[:, -1] + 1e-3 * NOISE * peaks.max()
    # A stable mode has ended after so many time constants. On the axis only the response can tell.
    may_decay = (outlook.abscissa < 0) & (-outlook.abscissa * times[-1] < 300)
    is_falling = (outlook.abscissa <= 0) & (last < 0.97 * middle)
    return (is_open & (last < jnp.inf) & (may_decay | is_falling)).any() & (count < _MOST_ROUNDS)


@jax.jit
def worth_showing(times: jax.Array, values: jax.Array, outlook: Outlook) -> jax.Array:
    """A little beyond the time when all is within 0.5% of its peak, as seven time constants are."""
    peaks = abs(values).max(axis=1, keepdims=True)
    is_near = abs(values - outlook.final[:, None]) <= 0.005 * peaks + NOISE * peaks.max()
    last = jnp.where(is_near.all(axis=(0, 2)), 0, times).max()
    has_settled = (last > 0) & (last < 0.75 * times[-1])
    return jnp.where(has_settled, 1.3 * last, outlook.duration)
