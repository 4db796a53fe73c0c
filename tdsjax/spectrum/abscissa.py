"""The rightmost root: found by Newton's method, and shown to be rightmost by a count.

Each round polishes the hints of the last count, then counts a line just right of the best root. A
count of zero ends the search. Where no root is in sight, the line is moved by bisection. Once
lines have met rounding noise, the root may be anywhere in a blur, so one left of it must count it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

from tdsjax.model.forms import Form
from tdsjax.numerics.batching import devices
from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.errors import UNDECIDED, is_traced
from tdsjax.numerics.status import Status
from tdsjax.spectrum.count import is_valid, rate_from
from tdsjax.spectrum.evaluators.interface import CHEAP_TURNS, Evaluator
from tdsjax.spectrum.evaluators.registry import evaluator_of, kind_of

MAX_ROUNDS = 120

_GAP = 2e-11  # between a root and the line that certifies it, relative to the root
_HARMLESS_BLOCKS = 2  # each widens that gap 16 times, and a large matrix needs 5e-9
_SHARP_GAP = 3e-5  # a root that rounding blurs by more than this share is not certified
_USELESS_GAP = 1e-2  # and by more than this, not given at all
_NEAR_CHAIN = 0.5  # distance * delay within which the chain decides the cost of a count
_CHAIN_GAP = 1e-7  # between a chain and the line that certifies it, relative to its own scale
_CHAIN_TOLERANCE = 1e-6  # the same where that line is not affordable


class Rightmost(NamedTuple):
    """The root of largest real part."""

    root: jax.Array  # NaN if none was found; at infinite frequency for a neutral chain
    status: jax.Array
    error: jax.Array  # no root lies further right of it than this

    @property
    def certified(self) -> jax.Array:
        return self.status == Status.DONE.value


class _Line(NamedTuple):
    sigma: jax.Array
    radius: jax.Array
    is_dear: jax.Array
    passes: jax.Array


class _Search(NamedTuple):
    root: jax.Array  # the best root so far
    hints: jax.Array
    low: jax.Array  # a line with roots to its right, or one that could not be counted
    high: jax.Array  # a line with none
    radius: jax.Array  # of the count along that line
    widening: jax.Array  # of the gap, past the blur of a multiple root
    stride: jax.Array
    failures: jax.Array
    rounds: jax.Array
    is_spent: jax.Array  # no closer count towards a chain is worth its cost
    blocks: jax.Array  # the number of lines that met rounding noise
    is_doubted: jax.Array  # they may have met a wide blur, and none has since passed on its left
    finished: jax.Array


def search_rightmost(form: Form, guess: jax.Array, max_rounds: Any) -> Rightmost:
    """Search from ``guess`` (NaN for none), with at most ``max_rounds`` counts."""
    valid = is_valid(form)
    max_rounds = jnp.where(valid, max_rounds, 0)
    evaluator = evaluator_of(form).for_searches()
    floor, delay = evaluator.floor(), evaluator.longest_delay()
    has_chain = floor > evaluator.singularity()
    home = jnp.where(has_chain, jnp.maximum(floor + 0.05 / delay, 0.0), jnp.maximum(floor, 0.0))
    home_radius = evaluator.root_radius(home)
    rate = rate_from(home_radius, delay)
    leftmost, chain_turns = evaluator.leftmost(), evaluator.chain_turns()
    chain_rate = jnp.maximum(rate, jnp.where(has_chain, jnp.abs(floor), 0.0))
    beside_chain = jnp.where(has_chain, floor + _CHAIN_GAP * chain_rate, floor)

    def is_chain_bound(root: jax.Array, state: _Search) -> jax.Array:
        """Whether it is the chain that keeps the counts from coming closer to the best root."""
        distance = state.high - floor
        is_near = jnp.maximum(root.real, state.low) < floor + distance / 16
        is_near &= distance * delay < 0.02
        is_near |= (state.failures > 0) & (distance * delay < _NEAR_CHAIN)
        return has_chain & (is_near | (distance <= _CHAIN_TOLERANCE * chain_rate))

    def gap_beside(root: jax.Array, widening: jax.Array) -> jax.Array:
        size = jnp.where(root.real > floor, jnp.abs(root), jnp.abs(floor))
        return widening * _GAP * jnp.maximum(jnp.where(size < jnp.inf, size, 0.0), 1e-2 * rate)

    def one_round(state: _Search) -> _Search:
        root = _best_root(evaluator, state.root, state.hints)
        has_moved = root.real > state.root.real + gap_beside(state.root, state.widening)
        widening = jnp.where(has_moved, 1.0, state.widening)
        gap = gap_beside(root, widening)
        target = jnp.maximum(root.real, beside_chain) + gap
        aims = (target > state.low) & ((state.rounds > 0) | (root.real > floor) | ~has_chain)
        # The hints of the last count towards a chain may still have led to a root beyond it.
        stops = state.is_spent & is_chain_bound(root, state)
        behind = jnp.maximum(root.real, state.low) - gap
        is_closed = (state.high <= target) | (state.high - state.low <= gap)
        checks = state.is_doubted & is_closed & (behind > beside_chain)
        sigma = jnp.where(checks, behind, jnp.where(aims, target, _exploring_line(state, home)))
        anchor = jnp.where(state.high < jnp.inf, state.high, home)
        nears_chain = has_chain & ((anchor - floor) * delay < _NEAR_CHAIN)
        turns = jnp.where(nears_chain, chain_turns, CHEAP_TURNS)
        # Under vmap a finished lane still runs, and its next line might be a very long one.
        sigma, radius = _affordable(
            evaluator.line_radius,
            jnp.where(stops | state.finished, jnp.nan, sigma),
            anchor,
            jnp.where(nears_chain, 12, 4) * state.radius + turns / delay,
            nears_chain,
        )
        line = evaluator.count_line(sigma, radius)
        # At the very edge of a blur a line may pass, and have no root on its right.
        is_blocked = (line.status == Status.ON_ROOT) | checks & (line.number == 0)
        failed = (line.number == UNDECIDED) & ~is_blocked & ~stops
        is_low = (line.number > 0) | failed | (is_blocked & ~aims)
        low = jnp.where(is_low & ~checks, sigma - jnp.where(is_blocked, gap, 0.0), state.low)
        high = jnp.where((line.number == 0) & ~checks, jnp.minimum(sigma, state.high), state.high)
        is_rootless = (line.number == 0) & (floor == -jnp.inf)
        is_rootless &= (radius == 0) & (sigma <= 0) | (sigma < leftmost)
        high = jnp.where(is_rootless, -jnp.inf, high)
        is_spent = (radius * delay > chain_turns / 2) | (
            high - floor <= _CHAIN_TOLERANCE * chain_rate
        )
        failures = state.failures + failed
        blocks = state.blocks + is_blocked
        is_doubted = is_blocked & (checks | ~aims | (blocks > _HARMLESS_BLOCKS))
        is_doubted |= state.is_doubted & ~checks
        is_closed = (high <= target) | (high - low <= gap)
        is_doubted &= ~is_closed | (jnp.maximum(root.real, low) - gap > beside_chain)
        return _Search(
            root,
            line.hints,
            low,
            high,
            jnp.where(high < state.high, radius, state.radius),
            jnp.where(is_blocked, 16 * widening, widening),
            jnp.where(aims | (state.rounds == 0), state.stride, 2 * state.stride),
            failures,
            state.rounds + 1,
            is_spent & (line.number == 0) | failed,
            blocks,
            is_doubted & ~stops,
            is_closed & ~is_doubted | stops | (failures > 2) | (_GAP * widening > _USELESS_GAP),
        )

    infinity = jnp.full((), jnp.inf)
    nowhere = lax.complex(-infinity, 0.0)
    start = _Search(
        nowhere,
        jnp.stack([guess, guess]),
        -infinity,
        infinity,
        home_radius,
        jnp.ones(()),
        rate,
        jnp.zeros((), int),
        jnp.zeros((), int),
        jnp.array(False),
        jnp.zeros((), int),
        jnp.array(False),
        ~(floor < jnp.inf),
    )
    end = lax.while_loop(lambda s: ~s.finished & (s.rounds < max_rounds), one_round, start)

    at_floor = lax.complex(floor, jnp.where(has_chain, jnp.inf, 0.0))
    root = jnp.where(end.root.real > floor, end.root, at_floor)
    gap = gap_beside(end.root, end.widening)
    nearest = end.hints[jnp.nanargmin(jnp.abs(end.hints.real - end.low))]
    is_bracketed = (end.low > root.real + gap) & (end.high - end.low <= gap) & (end.failures == 0)
    root = jnp.where(is_bracketed, lax.complex(end.low, nearest.imag), root)
    error = jnp.where(end.high > root.real, end.high - root.real, 0.0)
    on_chain = is_chain_bound(end.root, end)
    allowed = 2 * gap + jnp.where(on_chain, _CHAIN_TOLERANCE * chain_rate, 0.0)
    found = (error <= allowed) & ~jnp.isnan(floor) & ~end.is_doubted
    # A search that was cut short passes its best root on; one that failed has no answer.
    is_sign_known = (root.real >= 0) | (end.high <= 0)
    is_usable = found | on_chain & is_sign_known | (end.rounds < MAX_ROUNDS) & ~end.finished
    # The line was kept away by the blur of a cluster, in which the root may lie anywhere.
    blur = _GAP * end.widening
    is_blurred = (blur > _USELESS_GAP) | (blur > 16 * evaluator.tolerated_blur(form)) & (
        jnp.abs(root.real) <= 2 * gap
    )
    root = jnp.where(is_usable & valid & ~is_blurred, root, jnp.nan)
    if form.is_real:
        is_on_axis = jnp.abs(root.imag) <= 1e-13 * jnp.abs(root.real)
        root = lax.complex(root.real, jnp.where(is_on_axis, 0.0, jnp.abs(root.imag)))
    is_bound = ~has_chain & (floor > -jnp.inf) & (root.real <= floor)  # a singularity, not a root
    is_bound &= end.finished | (end.rounds >= MAX_ROUNDS)  # and not a search that was cut short
    causes = {
        Status.INVALID: ~valid,
        Status.BLURRED: is_blurred | (blur > _SHARP_GAP),
        Status.UNBOUNDED: is_bound,
        Status.NEAR_CHAIN: ~found & has_chain,
        Status.STEP_LIMIT: ~found,
    }
    done = Status.DONE if evaluator.certifies else Status.SAMPLED
    status = jnp.select(list(causes.values()), list(map(int, causes)), int(done))
    return Rightmost(root, status.astype(jnp.int8), error)


def _best_root(evaluator: Evaluator, known: jax.Array, hints: jax.Array) -> jax.Array:
    def improve(index: jax.Array, best: jax.Array) -> jax.Array:
        root, ok = evaluator.polish(hints[index])
        return jnp.where(ok & (root.real > best.real), root, best)

    return lax.fori_loop(0, len(hints), improve, known)


def _exploring_line(state: _Search, home: jax.Array) -> jax.Array:
    """The next line to try where no known root can be the rightmost."""
    rightwards = jnp.minimum(state.low + state.stride, 0.5 * (state.low + state.high))
    leftwards = jnp.where(state.high < jnp.inf, state.high - state.stride, home)
    return jnp.where(state.low > -jnp.inf, rightwards, leftwards)


def _affordable(
    radius_at: Callable[[jax.Array], jax.Array],
    sigma: jax.Array,
    anchor: jax.Array,
    limit: jax.Array,
    nears_chain: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Pull a line towards ``anchor`` until its radius is within the limit; also returns that."""

    def pull(last: _Line) -> _Line:
        share = jnp.where(nears_chain & (last.passes == 1), 1 / 8, 1 / 2)
        line = jnp.where(last.passes == 0, last.sigma, last.sigma + share * (anchor - last.sigma))
        radius = radius_at(line)
        # Near a chain the radius jumps, and a fixed limit would hold the line at the jump.
        is_within = radius <= limit * jnp.where(nears_chain, jnp.maximum(last.passes, 1) ** 2, 1)
        return _Line(
            line, radius, ~(is_within & (radius < jnp.inf)) & (line < anchor), last.passes + 1
        )

    start = _Line(sigma, jnp.zeros(()), jnp.array(True), jnp.zeros((), int))
    return lax.while_loop(lambda line: line.is_dear & (line.passes < 200), pull, start)[:2]


def rightmost(form: Form, guess: Any = complex("nan")) -> Rightmost:
    """The rightmost root of a form, with its implicit derivative."""
    if not is_traced((form, guess)):
        return _checked_search(form, guess)
    # The derivative is attached outside the search, so that grad reuses the compiled search.
    found = _checked_search(*jax.tree.map(_constant, (form, guess)))
    return found._replace(root=_differentiable(form, found.root))


def _constant(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if is_traced(leaf) else leaf


@quick_jit
def _checked_search(form: Form, guess: Any) -> Rightmost:
    def search(form: Form, guess: jax.Array) -> Rightmost:
        return search_rightmost(form, guess, MAX_ROUNDS)

    # A CPU factorises matrices one by one anyway, and lanes in step all wait for the stiffest.
    is_in_turn = kind_of(form).states(form) > 1 and devices()[0].platform == "cpu"
    return (sequential_vmap(search) if is_in_turn else search)(form, jnp.asarray(guess, complex))


@jax.custom_jvp
def _differentiable(form: Form, root: jax.Array) -> jax.Array:
    """A root of the form, or the position of its floor, as a function of the form."""
    return root


@_differentiable.defjvp
def _differentiable_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    form, root = primals
    tangent = jax.jvp(lambda form: _moved(form, root), (form,), (tangents[0],))[1]
    return _differentiable(form, root), tangent


@jax.jit
def _moved(form: Form, root: jax.Array) -> jax.Array:
    evaluator = evaluator_of(form)
    floor = evaluator.floor()
    is_root = jnp.isfinite(root) & (root.real > floor)
    followed = evaluator.differentiable_root(jnp.where(is_root, root, 1.0 + 1.0j))
    return jnp.where(is_root, followed, jnp.where(jnp.isfinite(floor), floor, 0.0))
