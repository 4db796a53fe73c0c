"""How far up the axis the crossovers of a loop must be sought, and the search up to there."""

from typing import NamedTuple

import numpy as np

from tdsjax.response.channels.interface import LADDER, Channel
from tdsjax.response.cover import Cover, Nodes, Steps
from tdsjax.response.crossovers import TOUCH, Curve, Points, crossovers

SAME_MARGIN = 1e-6
"""A gain margin that is nearer to 1 by less than this share is not sought."""

_FAINT = np.log(1e-6)  # 120 dB: beyond this a phase may tend to -180 degrees, and hug it for ever
_SILENT = np.log(1e-12)  # a fainter crossover is not sought: rounding may be all that is left
_HUGGING = 1e-2  # radians: there, crossovers are not told apart if the phase stays this near
_NEAR_LIMIT = 1e-4  # how near |L| must be to a limit of exactly 1, for the rest to be that limit
_NEAR_RIPPLE = 1e-2  # the same for the bound on a gain that oscillates for ever
_BEYOND_CORNER = 100.0  # how far a search goes that no bound ends
_GROWTH = 16.0  # of the range, from one round to the next
_FEW_TURNS = 8 * np.pi  # of the phase

_NO_POINTS = Points(np.zeros(0), np.zeros(0, complex))


class Found(NamedTuple):
    gains: Points
    phases: Points  # the last frequency may be infinite
    listed_to: float
    high_gain: float  # a bound on log |L| as the frequency tends to infinity
    doubt: str


@np.errstate(invalid="ignore")  # the logarithm at a pole is NaN, and compares as unknown
def search(channel: Channel, up_to: float) -> Found:
    """Every gain crossover, and every phase crossover up to the last that sets a margin."""
    if channel.is_zero:
        return Found(_NO_POINTS, _NO_POINTS, np.inf, -np.inf, "")
    cover, gains, doubt = _gain_crossovers(channel)
    band = _Band(channel)
    doubts = [doubt, band.narrow(cover)]
    phases, listed_to, doubt = _phase_crossovers(cover, band, gains.omega.max(initial=up_to))
    if not channel.certifies:
        doubts, doubt = [], "the loop is no quotient of quasi-polynomials, so it was only sampled"
    doubt = "; ".join(dict.fromkeys(filter(None, [*doubts, doubt])))
    return Found(*_shared(gains, phases), listed_to, float(channel.tail.most[-1]), doubt)


def _gain_crossovers(channel: Channel) -> tuple[Cover, Points, str]:
    tail, doubt = channel.tail, ""
    is_clear = (tail.most < -TOUCH) | (tail.least > TOUCH)
    top = _first_rung(is_clear | (np.maximum(tail.most, -tail.least) < _NEAR_LIMIT))
    if top == np.inf:
        top = _BEYOND_CORNER * channel.corner
        doubt = f"no bound keeps |L| from 1 above {top:.3g} rad/s"
    cover = Cover(channel, max(top, channel.corner / _BEYOND_CORNER))

    def is_open(steps: Steps) -> np.ndarray:
        is_clear = (steps.least > 2 * TOUCH) | (steps.most < -2 * TOUCH)
        return ~is_clear & ~(steps.is_followed & Curve.gain(steps).is_decided)

    cover.refine(is_open)
    nodes = cover.nodes()
    # Next to a pole on the axis |L| must be above 1 already, and next to a zero below it.
    sizes = np.concatenate([nodes.steps.log.real[:1], nodes.steps.log.real, [np.nan] * 2])
    before, order = _gaps(cover, nodes)
    left, right = sizes[before], sizes[before + 1]
    is_beyond = (left * right >= 0) & (order * left <= 0)
    is_harmless = is_beyond | ((order == 0) & (before == 0))
    doubt = doubt or cover.doubt(is_open(cover.steps) & ~(is_harmless & ~np.isnan(order)))
    return cover, crossovers(channel, nodes, False, np.inf), doubt


def _gaps(cover: Cover, nodes: Nodes) -> tuple[np.ndarray, np.ndarray]:
    """For each step: the nodes up to it, and the order of a pole or zero that it is in, or NaN."""
    before = np.searchsorted(nodes.steps.start, cover.steps.start, "right")
    return before, np.append(nodes.origin, np.where(nodes.is_linked, np.nan, nodes.order))[before]


def _first_rung(holds: np.ndarray) -> float:
    return float(LADDER[np.argmax(holds)]) if holds.any() else np.inf


def _is_phase_open(channel: Channel, steps: Steps) -> np.ndarray:
    curve, (least, most) = Curve.phase(steps, channel.delay), steps.gains
    is_extreme = (least > -_FAINT) | ((most < _FAINT) & (steps.start > channel.corner))
    return ~(steps.is_followed & (curve.is_decided | (is_extreme & (curve.width < _HUGGING))))


class _Band:
    """The range of log |L| within which a further phase crossover would set a gain margin."""

    def __init__(self, channel: Channel) -> None:
        self.channel, tail = channel, channel.tail
        # Without a delay there are few crossovers, and all but the faintest are listed.
        self.is_rational = channel.certifies and not (channel.delay or channel.inner_delay)
        is_aside = np.abs(tail.angle % (2 * np.pi) - np.pi) > tail.swing + TOUCH
        self.is_past_crossovers = is_aside & (not channel.delay)  # for each rung
        self.edges, self.limit = np.array([-np.inf, np.inf]), _NO_POINTS
        self.reach = 0.0  # the crossovers that set the edges lie below this frequency
        *_, before, last = tail.most
        if (
            _SILENT < last < np.inf
            and abs(last - before) < TOUCH
            and not self.is_past_crossovers[-1]
        ):
            # The gain does not fade, so that there is a crossover at infinity.
            size = last if last < 0 else max(tail.least[-1], 0.0)
            self.limit = Points(np.array([np.inf]), np.array([size + 1j * np.pi]))
            self.edges[int(size >= 0)] = size

    @property
    def is_set_by_limit(self) -> bool:
        return bool(np.isin(self.limit.log.real, self.edges).any())

    def meets(self, least: np.ndarray, most: np.ndarray) -> np.ndarray:
        low, high = self.edges
        if self.is_rational:
            return most > max(low + _FAINT, _SILENT)
        return (most > max(low + SAME_MARGIN, _SILENT)) & (least < high - SAME_MARGIN)

    def narrow(self, cover: Cover) -> str:
        """Go up the axis until the tail is outside the band. Returns any doubt of that."""
        channel, tail, limit = self.channel, self.channel.tail, len(self.limit.omega)
        far, is_settled = _BEYOND_CORNER * channel.corner, self.is_past_crossovers.copy()
        has_ripple = limit and tail.most[-1] - tail.least[-1] > TOUCH
        is_endless = tail.most[-1] == np.inf and tail.least[-1] == -np.inf
        if not channel.delay:
            is_settled |= (tail.most < _FAINT) & (far <= LADDER)
        if limit and self.is_rational:
            is_settled |= tail.most - tail.least < _NEAR_LIMIT
        while True:
            cover.refine(self._is_open)
            enough = _first_rung(is_settled | ~self.meets(tail.least, tail.most))
            if has_ripple and self.is_set_by_limit:
                enough = _first_rung(tail.most < tail.most[-1] + _NEAR_RIPPLE)
                if enough <= cover.top:
                    return "|L| oscillates for ever, and a bound on it gave the gain margin"
            if enough <= cover.top:
                return ""
            if cover.is_spent or cover.top >= (far if is_endless else LADDER[-1]):
                return f"no bound ends the phase crossovers above {cover.top:.3g} rad/s"
            cover.extend(min(enough, _GROWTH * cover.top))

    def _is_open(self, steps: Steps) -> np.ndarray:
        """Also narrows the band to the crossovers that these steps are sure to hold."""
        curve, (least, most) = Curve.phase(steps, self.channel.delay), steps.gains
        is_sure = steps.is_followed & curve.must_cross
        for side, sign, sizes in (
            (0, 1, np.where(is_sure & (most < 0), least, -np.inf)),
            (1, -1, np.where(is_sure & (least > 0), -most, -np.inf)),
        ):
            if sizes[best := sizes.argmax()] > sign * self.edges[side] + SAME_MARGIN / 4:
                self.edges[side], self.reach = sign * sizes[best], max(self.reach, steps.stop[best])
        is_open = _is_phase_open(self.channel, steps) | (curve.width > _FEW_TURNS)
        if self.is_set_by_limit and not self.is_rational:  # many crossovers come close to it
            (limit,) = self.limit.log.real
            is_beside = (least < limit + SAME_MARGIN) & (limit - SAME_MARGIN < most)
            is_open |= curve.may_cross & is_beside & (most - least > SAME_MARGIN / 2)
        return self.meets(least, most) & is_open


def _phase_crossovers(cover: Cover, band: _Band, wanted: float) -> tuple[Points, float, str]:
    """The list, where it ends, and any doubt of it. It reaches the ``wanted`` frequency."""
    channel, steps = cover.channel, cover.steps
    may_set = band.meets(*steps.gains) & Curve.phase(steps, channel.delay).may_cross
    if band.is_set_by_limit and not band.is_rational:  # a few, to show how they approach it
        wanted += _FEW_TURNS / (max(channel.delay, channel.inner_delay) or np.inf)
    end = max(wanted, band.reach, steps.stop[may_set].max(initial=0.0))
    cover.extend(end)

    def is_open(steps: Steps) -> np.ndarray:
        is_listed = band.meets(*steps.gains) if band.is_rational else steps.start < end
        return is_listed & _is_phase_open(channel, steps)

    cover.refine(is_open)
    nodes = cover.nodes()
    doubt = cover.doubt(is_open(cover.steps) & np.isnan(_gaps(cover, nodes)[1]))
    found = crossovers(channel, nodes, True, end).join(band.limit)
    if band.is_rational:
        return found, np.inf, doubt
    setters = [wanted] if len(found.omega) else [max(end, cover.top)]
    for is_side in (found.log.real < 0, found.log.real >= 0):
        sizes, omega = np.abs(found.log.real[is_side]), found.omega[is_side]
        setters += [x for x in omega[sizes <= sizes.min(initial=np.inf) + TOUCH][:1] if x < np.inf]
    end = float(max(setters))
    return found.take((found.omega <= end) | (found.omega == np.inf)), end, doubt


def _shared(gains: Points, phases: Points) -> tuple[Points, Points]:
    """Where L = -1 both kinds have a crossover, also if one of them fills a whole range."""

    def missing(points: Points, others: Points) -> Points:
        angles = np.abs(points.log.imag % (2 * np.pi) - np.pi)
        critical = points.take(np.maximum(np.abs(points.log.real), angles) <= 2 * TOUCH)
        is_listed = np.isclose(critical.omega[:, None], others.omega, SAME_MARGIN, 0).any(axis=1)
        return critical.take(~is_listed)

    return gains.join(missing(phases, gains)), phases.join(missing(gains, phases))
