"""The unwrapped phase at given frequencies, and the frequencies that show an entry best."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from tdsjax.response.channels.interface import LADDER, Channel
from tdsjax.response.cover import Cover
from tdsjax.spectrum.roots.segments import spread

_PER_DECADE = 60  # frequencies, where nothing happens
_SMOOTH = 0.06  # the change of log L from one frequency to the next, at a resonance
_BENT = 0.1  # how far the slope of a Bode plot is from its asymptote, a decade below a corner
_ABOVE_CORNER = 5.0
_RADIANS = 0.1, 10.0  # of a delay, at the two ends of the range
_NEAR = 100.0  # the range grows by at most this factor, to show where the gain is 1
_SHORTEST = 1e-6  # of its frequency: shorter steps only climb a pole on the axis
_MOST_FREQUENCIES = 20_000


class Phases(NamedTuple):
    phase: np.ndarray
    doubt: str


def followed(channel: Channel, omega: np.ndarray) -> Cover:
    """A cover on which the phase is followed through these frequencies."""
    positive = omega[omega > 0] if omega.any() else np.array([channel.corner])
    cover = Cover(channel, positive.max(), positive.min())
    if not channel.is_zero:
        cover.refine(lambda steps: ~steps.is_followed)
    return cover


def phases_at(covers: Iterable[Cover], omega: np.ndarray, values: np.ndarray) -> Phases:
    """The argument of each value, on the branch that the cover of its entry gives."""
    pairs = zip(covers, values.reshape(omega.size, -1).T, strict=True)
    found = [_phase_of(cover, omega.ravel(), own) for cover, own in pairs]
    phase = np.array([x.phase for x in found]).T.reshape(values.shape)
    return Phases(phase, next((x.doubt for x in found if x.doubt), ""))


def _phase_of(cover: Cover, omega: np.ndarray, values: np.ndarray) -> Phases:
    channel, nodes = cover.channel, cover.nodes()
    if channel.is_zero:
        return Phases(np.zeros(len(omega)), "")
    if not len(nodes.phase):
        return Phases(np.angle(values), "the transfer is lost in rounding error")
    starts = nodes.steps.start
    guess = np.interp(omega, starts, nodes.phase) - channel.delay * omega
    angles = np.angle(values)
    angles += 2 * np.pi * np.round((guess - angles) / (2 * np.pi))
    has_angle = np.isfinite(values) & (np.abs(values) > np.finfo(float).tiny)
    # At a pole or zero itself the phase is halfway through its jump.
    at = np.clip(np.searchsorted(starts, omega, "right") - 1, 0, len(starts) - 1)
    guess = np.where(
        (np.abs(nodes.order[at]) > 0) & (omega > starts[0]),
        nodes.phase[at] + np.pi / 2 * nodes.order[at] - channel.delay * omega,
        guess,
    )
    is_lost = np.isnan(nodes.order) | (np.arange(len(starts)) == len(starts) - 1)
    # Beyond the last node there may be a pole or zero at the very top of the range.
    lost = 0.0 if np.isnan(nodes.origin) else starts[is_lost][0]
    doubt = ""
    if not channel.certifies:
        doubt = "the transfer is no quotient of quasi-polynomials, so it was only sampled"
    elif lost < (1 - _SHORTEST) * omega.max():
        doubt = f"above {lost:.6g} rad/s the transfer {cover.obstacle}"
    return Phases(np.where(has_angle, angles, guess), doubt)


def default_frequencies(
    channels: Sequence[Channel], shown: np.ndarray
) -> tuple[np.ndarray, list[Cover]]:
    """Whole decades round the corners of all the entries, and their covers."""
    high = max(3 * shown.max(initial=0), *map(_upper_end, channels)) or 10.0
    high = _rounded(high, np.ceil)
    covers = [followed(channel, np.array([high])) for channel in channels]
    low = _rounded(
        min(shown.min(initial=np.inf) / 3, high / 100, *map(_lower_end, covers)), np.floor
    )
    plain = np.geomspace(low, high, round(_PER_DECADE * np.log10(high / low)) + 1)
    extra = np.unique(np.concatenate([_at_resonances(cover, low) for cover in covers]))
    extra = extra[:: len(extra) // _MOST_FREQUENCIES + 1]
    return np.unique([*plain, *extra[extra < high], *shown]), covers


def _rounded(frequency: float, rounding: np.ufunc) -> float:
    """To half a decade."""
    return float(10 ** (rounding(2 * np.log10(frequency)) / 2))


def _upper_end(channel: Channel) -> float:
    if channel.is_zero:
        return 0.0
    delay = max(channel.delay, channel.inner_delay)
    end = _ABOVE_CORNER * channel.corner
    end = max(end, min(_RADIANS[1] / delay, _NEAR**2 * end)) if delay else end
    crossover = LADDER[np.argmax(channel.tail.most < 0)]
    return max(end, 2 * crossover * (crossover < _NEAR * end))


@np.errstate(over="ignore")
def _lower_end(cover: Cover) -> float:
    channel, nodes = cover.channel, cover.nodes()
    if channel.is_zero or not len(nodes.phase):
        return np.inf
    steps, order = nodes.steps, np.nan_to_num(nodes.origin)
    bends = np.abs((steps.rate - 1j * channel.delay) * steps.start - order)
    is_bent = (bends > _BENT) & (steps.noise < _SHORTEST)
    at = int(np.argmax(is_bent)) if is_bent.any() else len(bends) - 1
    end = steps.start[at] * _BENT / max(bends[at], _BENT)
    if order < 0:  # where the asymptote crosses 1
        crossover = steps.start[at] * np.exp(steps.log.real[at] / -order)
        end = min(end, crossover / 3) if crossover * _NEAR > end else end
    return float(end)


def _at_resonances(cover: Cover, low: float) -> np.ndarray:
    """Points on the steps over which log L changes faster than the plain frequencies can show."""
    steps = cover.steps.take(cover.steps.is_followed & (cover.steps.start > low))
    lengths = steps.stop - steps.start
    pieces = np.ceil(np.minimum(np.abs(steps.slope) + steps.play, 1.0) / _SMOOTH).astype(int)
    is_fine = lengths < pieces * steps.start * (10 ** (1 / _PER_DECADE) - 1) / 2
    at, rank = spread(pieces * (is_fine & (lengths > _SHORTEST * steps.start)))
    return steps.start[at] + lengths[at] * rank / pieces[at]
