"""A realisation at rest, driven by an input or by an impulse, as a `Problem`."""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.model.diagrams.transfer import Transfer
from tdsjax.model.parameters import as_number
from tdsjax.numerics.compiling import is_inside_jit
from tdsjax.numerics.errors import TdsError, is_traced
from tdsjax.simulation.memory import filters_of
from tdsjax.simulation.problem import problem_of
from tdsjax.simulation.signals import Traced, signal_of, state_signal, traced
from tdsjax.simulation.solving import Options, Solution, solve
from tdsjax.simulation.transfers.realisation import Realisation, realisation_of

_FREQUENCIES = 24
# A signal whose terms cancel is only their rounding, which the solver must not try to follow. Its
# unit is a share of those terms, and a last signal, a multiple of the input, says what is small.
_CANCELLED, _ANCHOR = 0.1, 30.0


@jax.jit
def _scaled(model: Realisation, sizes: jax.Array, duration: Any) -> tuple[Realisation, jax.Array]:
    """With each state and signal in units of its greatest gain; and the units of the outputs.

    The states of a formula may differ by any power of ten, and one tolerance has to serve them all.
    """
    fixed, sizes, duration = lax.stop_gradient((model, sizes, duration))
    n = model.states
    fastest = abs(fixed.present[:n, :n]).max(initial=0) * duration + 10
    points = (1 + 1j * fastest ** np.linspace(0, 1, _FREQUENCIES)) / duration
    values, gross = lax.map(fixed.at, points)
    units = ((abs(values) + _CANCELLED * gross) @ sizes).max(axis=0)
    units = jnp.where((units > 1e-150) & (units < 1e150), units, 1.0)
    present = model.present * jnp.append(units[:n], jnp.ones_like(sizes)) / units[:, None]
    past = model.past * units[n:] / units[:, None]
    return replace(model, present=present, past=past), units[-model.shape[0] :]


def forced(
    block: Transfer, history: Any, forcing: Any, times: Any, jumps: Any, options: Options
) -> Solution:
    """The outputs for an input, which was the constant `history` for ever before the first time."""
    model, (outputs, inputs) = realisation_of(block), block.shape
    before = None if callable(history) else as_number("history", history)
    if before is None or np.shape(before) not in ((), (inputs,)):
        raise TdsError(
            f"The history of a transfer is the constant at which its {inputs} input(s) rested, "
            "mostly 0. Start earlier for one that varies; or give T.system for the characteristic "
            "equation."
        )
    given = state_signal(forcing, "forcing", (inputs,), 1)
    load = traced("forcing", lambda t, x: x[0](t).ravel() - x[1], [], (given, before))
    values, error = _outputs(model, load, times, options, jumps=jumps)
    if is_traced(before) or np.any(before):
        gains = jnp.reshape(block(0.0), block.shape)
        gains = gains if jnp.iscomplexobj(model.present) else gains.real
        level = jnp.where(before == 0, 0, jnp.where(jnp.isfinite(gains), gains, jnp.nan) * before)
        if not is_traced(level) and not np.isfinite(level).all():
            raise TdsError(
                f"The block {block.description} cannot rest at this history: it integrates its "
                "input, or the history is not finite. Give 0."
            )
        values += level.sum(axis=1)
    return Solution(*(x[:, 0] if outputs == 1 else x for x in (values, error)))


def _outputs(
    model: Realisation,
    load: Any,
    times: Any,
    options: Options,
    is_impulse: bool = False,
    jumps: Any = (),
) -> Solution:
    """For an input that begins at the first time: a `Traced`, or the heights of a step.

    For an impulse of those weights, the outputs without Dirac's impulses; and then the sums of the
    weights of these so far.
    """
    duration, is_step = times[-1] - times[0], not isinstance(load, Traced)
    sizes = load if is_step else np.ones(model.shape[1])
    load = signal_of(load, "forcing") if is_step else load
    filters = [filters_of((x,), times[0], duration)[0] for x in model.windows]
    delays = [*model.delays, *(window.delay for window in filters)]  # type: ignore[union-attr]
    model, units = _scaled(model, sizes, duration)
    count, copies = model.past.shape[2], 1 + is_impulse
    states = model.states + count * sum(window.count for window in filters)
    size = states + copies * count + 1
    shown = [states + count * (k + 1) - i for k in range(copies) for i in range(len(units), 0, -1)]
    problem = problem_of(
        _struck if is_impulse else _driven,
        (model, filters, load, _ANCHOR / duration if is_impulse else _ANCHOR),
        delays=(jnp if is_traced(delays) else np).array(delays),
        history=signal_of(np.zeros(size), "history"),
        initial=np.zeros(states),
        shown=[*shown, size - 1],
        jumps=jumps,
        drive=None if is_step else load,
    )
    values, error = solve(problem, times, options)
    return Solution(*(_in_units(part, units, copies) for part in (values, error)))


@partial(jax.jit, static_argnums=2)
def _in_units(values: jax.Array, units: jax.Array, copies: int) -> jax.Array:
    return values[:, :-1] * jnp.tile(units, copies)


def _parts(model: Realisation, filters: list, x: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
    """The states of the model, and those of each filter."""
    count = model.past.shape[2]
    own, *rest, _ = jnp.split(x, model.states + count * np.cumsum([0, *(f.count for f in filters)]))
    return own, [part.reshape(-1, count) for part in rest]


def _driven(t: jax.Array, x: jax.Array, delayed: jax.Array, bound: tuple) -> tuple:
    model, filters, load, anchor = bound
    own, memories = _parts(model, filters, x)
    past, ends = jnp.split(delayed[:, len(x) : -1], [len(model.delays)])
    windows = list(zip(filters, memories, ends, strict=True))
    spread = [window.output(memory, far) for window, memory, far in windows]
    rate, signals = model(own, load(t), jnp.vstack([past, *spread]))
    rates = [window.rates(t, memory, signals, far).ravel() for window, memory, far in windows]
    return jnp.hstack([rate, *rates]), jnp.append(signals, anchor * load(t).sum())


def _struck(t: jax.Array, x: jax.Array, delayed: jax.Array, bound: tuple) -> tuple:
    """The impulses follow the direct paths, as the jumps of a step would, and are summed up to
    `stairs`. They make the states jump; x is what is left of these without their jumps.
    """
    model, filters, load, anchor = bound
    own, memories = _parts(model, filters, x)
    earlier, earlier_stairs = jnp.split(delayed[:, len(x) : -1], 2, axis=1)
    plain = len(model.delays)
    jumps, stairs = model(0 * own, load(t), earlier_stairs.at[plain:].set(0))
    windows = list(zip(filters, memories, earlier[plain:], earlier_stairs[plain:], strict=True))
    spread = [  # The window of the impulses is the derivative of that of the stairs.
        window.output(memory, far - window.shift * steps)
        + (stairs - jnp.exp(-window.shift * window.width) * steps) / window.width
        for window, memory, far, steps in windows
    ]
    rate, signals = model(own + jumps, 0 * load(t), jnp.vstack([earlier[:plain], *spread]))
    rates = [
        window.rates(t, memory, signals - window.shift * stairs, far - window.shift * steps).ravel()
        for window, memory, far, steps in windows
    ]
    return jnp.hstack([rate, *rates]), jnp.hstack([signals, stairs, anchor])


def from_each_input(
    model: Realisation, times: Any, options: Options, *, is_impulse: bool = False
) -> Solution:
    """For a unit step or impulse at t = 0, as (inputs, times, outputs).

    The times need not start at 0, and may have a row for each input.
    """
    xp, inputs = jnp if is_traced(times) else np, model.shape[1]
    times = xp.asarray(times)
    least = 1e-200 * np.arange(1, times.shape[-1] + 1)  # which the solver tells from 0, and apart
    later = xp.concatenate([0 * times[..., :1], xp.where(times > 0, times, least)], axis=-1)
    # Shared times stay out of the map, where they would be traced.
    arguments = np.eye(inputs), later if later.ndim == 2 else None

    def respond(own: tuple) -> Solution:
        return _outputs(model, own[0], later if own[1] is None else own[1], options, is_impulse)

    if inputs > 1 and (is_traced((model, times)) or is_inside_jit()):
        found = [lax.map(respond, arguments)]
    else:  # concrete values stay concrete, so that the solver can adapt to them
        found = [respond(jax.tree.map(itemgetter(at), arguments)) for at in range(inputs)]
    return _joined(found, times)


@jax.jit
def _joined(found: list[Solution], times: jax.Array) -> Solution:
    def joined(*parts: jax.Array) -> jax.Array:
        values = jnp.stack(parts).reshape(-1, *parts[0].shape[-2:])[:, 1:]
        return jnp.where(times[..., None] < 0, 0, values)

    return jax.tree.map(joined, *found)
