"""The delay margin of a chain approximation, by stepping and bisection."""

import math
from typing import Any

import jax
import numpy as np

from tdsjax.approximations.chain import retarded_form
from tdsjax.approximations.chain_line import (
    DEFAULT_LINKS,
    DEFAULT_ORDER,
    chain_order,
    chain_roots,
    real_number,
    whole_number,
)
from tdsjax.model.forms import QuasiPolynomial
from tdsjax.model.layouts import Expand
from tdsjax.model.system import as_system, form_of, varied_names
from tdsjax.numerics.errors import TdsError, is_traced, warn_uncertified
from tdsjax.spectrum.evaluators.registry import evaluator_of

_MAX_STEPS = 1000
_GROWTH = 0.01  # of the distance covered, once that is more than the first default step


@jax.jit
def _highest_crossing_frequency(form: QuasiPolynomial) -> jax.Array:
    return evaluator_of(form).root_radius(jax.numpy.zeros(()))


def chain_delay_margin(
    system: Any,
    parameter: str,
    *,
    links: int = DEFAULT_LINKS,
    order: int = DEFAULT_ORDER,
    start: float = 0.0,
    step: float | None = None,
) -> float:
    """The delay at which the chain approximation loses stability (Petryk et al., section 2.3).

    The delay is raised in steps until the rightmost eigenvalue is no longer in the left half-plane,
    and the last step is bisected. This is the published method: it has the chain's error, and it
    misses an unstable window that is narrower than a step. ``tds.delay_margin`` has neither fault.

    Args:
        system: A retarded system with discrete delays.
        parameter: The name of the delay.
        links: The number of links.
        order: 1 or 2; see ``chain_approximation``.
        start: Where to begin. It is the result if the approximation is not stable there.
        step: By default a small part of the shortest period that a crossing root can have.

    Returns:
        The margin; ``inf``, with a warning, if a thousand steps find no loss of stability.

    >>> round(chain_delay_margin("s - 0.25 + 0.5 exp(-s tau)", "tau", links=10), 4)
    2.4143
    """
    system, links, order = as_system(system), whole_number("links", links, 1), chain_order(order)
    (parameter,) = varied_names(system, [parameter])
    if is_traced((system, start, step)):
        raise TdsError("chain_delay_margin needs concrete values; tds.delay_margin can be traced.")
    low = start = real_number("start", start)
    step = None if step is None else real_number("step", step, 0)

    def form_at(value: float) -> QuasiPolynomial:
        form = form_of(system.at(**{parameter: value}), expand=Expand.ENTRIES)
        return retarded_form(form, "chain_delay_margin", "tds.delay_margin treats it.")

    def is_stable(value: float) -> bool:
        return bool(chain_roots(form_at(value), links, order)[0].real < 0)

    if not is_stable(start):
        return start
    growth = 0.0
    if step is None:
        frequency = float(_highest_crossing_frequency(form_at(start)))
        step, growth = 0.2 / frequency if 0 < frequency < np.inf else 1.0, _GROWTH
    for _ in range(_MAX_STEPS):
        high = low + max(step, growth * (low - start))
        if not is_stable(high):
            break
        low = high
    else:
        warn_uncertified(
            f"The chain is stable at every step up to {parameter} = {low:.4g}, where the search "
            "ended. tds.delay_margin can show that stability is never lost."
        )
        return math.inf
    while high - low > 1e-10 * max(abs(high), 1e-6 * step):
        middle = (low + high) / 2
        low, high = (middle, high) if is_stable(middle) else (low, middle)
    return low
