"""``tds.zeros``."""

from functools import reduce
from typing import Any

import numpy as np

from tdsjax.model.diagrams.transfer import Transfer, as_transfer
from tdsjax.numerics.compiling import is_inside_jit, question
from tdsjax.numerics.errors import TdsError, is_traced, warn_uncertified
from tdsjax.response.zeros.minors import Minor, largest_minor
from tdsjax.response.zeros.orders import multiplicities
from tdsjax.spectrum.evaluators.singularities import Region
from tdsjax.spectrum.roots.leading import half_plane, leading_roots
from tdsjax.spectrum.roots.probe import Probe
from tdsjax.spectrum.roots.result import Roots, checked_choice
from tdsjax.spectrum.roots.search import Found, roots_in
from tdsjax.spectrum.roots.trimming import is_polynomial

_NONE = Found(np.zeros(0, complex), np.zeros(0, int), np.zeros(0))
_ROUNDS = 4  # of asking for twice as many roots of the minor, while too few of them are zeros


@question
def zeros(
    block: Any,
    region: Region | None = None,
    *,
    right_of: float | None = None,
    n: int | None = None,
) -> Roots:
    """Every transmission zero in a rectangle or right of a line, or the n rightmost.

    These are the zeros of the Smith-McMillan form: the points at which the transfer matrix blocks
    some input that it passes elsewhere. So a mode that cancels is no zero, and a matrix may have a
    zero where it has a pole. They are among the roots of one largest minor times the
    characteristic function, which are found and certified as by `roots`.

    Args:
        block: A transfer, square or not, or anything that `transfer` takes.
        region: (re_min, re_max, im_min, im_max). Zeros on the edge are included.
        right_of: Every zero with Re s >= right_of.
        n: The n rightmost distinct zeros, or all if there are fewer.

    Raises:
        TdsError: If there are infinitely many such zeros. Where the highest power of s in the
            numerator is delayed longest they run off to the right, and need a bounded region.

    >>> zeros("(s - 1) (s + 2) exp(-s) / (s^2 + 3 s + 2)", n=5).values.real
    array([1.])
    """
    block = as_transfer(block)
    if is_traced((block, region, right_of, n)) or is_inside_jit():
        raise TdsError("zeros cannot run under jit, vmap or grad, as their number may change.")
    choice = checked_choice(region, right_of, n)
    minor = largest_minor(block)
    if not minor.is_bounded and (isinstance(choice, int) or not np.isfinite(choice[2:]).all()):
        raise TdsError(
            f"The zeros of {block.description} have no bound: the highest power of s in its "
            "numerator is delayed, as in a system of advanced type, whose roots run off to the "
            "right. Give a bounded region=(re_min, re_max, im_min, im_max)."
        )
    probes = list(map(Probe, minor.forms))
    if isinstance(choice, int):
        found = _rightmost(block, minor, probes, choice)
        region = half_plane(float(np.min(found.values.real, initial=np.inf)))
    else:
        parts = [roots_in(probe, choice) for probe in probes]
        found, region = _zeros_among(block, minor, parts, choice), choice
    if found.doubt:
        warn_uncertified(f"The zeros are not certified: {found.doubt}.")
    return Roots(*found[:3], not found.doubt, region, _are_zeros=True)


def _rightmost(block: Transfer, minor: Minor, probes: list[Probe], n: int) -> Found:
    for wanted in n * 2 ** np.arange(_ROUNDS):
        parts = [leading_roots(probe, int(wanted)) for probe in probes]
        # Right of this line the roots of every form are complete.
        line = max(
            (
                np.min(part.values.real, initial=np.inf)
                for probe, (part, _) in zip(probes, parts, strict=True)
                if not is_polynomial(probe)
            ),
            default=-np.inf,
        )
        found = _zeros_among(block, minor, [x for x, _ in parts], half_plane(line))
        if len(found.values) >= n or line == -np.inf:
            is_paired = (found.values[n : n + 1] == found.values[n - 1 : n].conj()).any()
            return found.take(slice(n + int(is_paired)))
        if obstacle := max(obstacle for _, obstacle in parts):
            raise TdsError(f"The {n} rightmost zeros cannot be given. Of a minor, {obstacle}.")
    raise TdsError(
        f"Only {len(found.values)} zeros lie right of Re s = {line:.6g}, and there may be no more: "
        "the minors of a matrix that is not square seldom share a root. Give region= or right_of=."
    )


def _zeros_among(block: Transfer, minor: Minor, parts: list[Found], region: Region) -> Found:
    roots = reduce(_united, [*parts, *minor.eigenvalues], _NONE).sorted()
    z, (left, right, bottom, top) = roots.values, region
    outside = np.maximum.reduce([left - z.real, z.real - right, bottom - z.imag, z.imag - top])
    roots = roots.take(outside <= roots.errors)
    counts, radii = multiplicities(block, minor, roots)
    found = roots._replace(multiplicities=np.where(counts < 0, roots.multiplicities, counts))
    if minor.is_reduced:  # only the circles show how far the reduction has moved a root
        found = found._replace(errors=np.maximum(roots.errors, radii))
    if (counts < 0).any() and not found.doubt:
        doubt = (
            f"rounding hides whether the root {roots.values[counts < 0][0]:.6g} of a minor is one"
        )
        found = found._replace(doubt=doubt)
    return found.take(found.multiplicities > 0)


def _united(first: Found, second: Found) -> Found:
    """A root of both is one root."""
    is_same = np.abs(first.values[:, None] - second.values) <= first.errors[:, None] + second.errors
    errors = np.maximum(first.errors, (is_same * 2 * second.errors).max(axis=1, initial=0.0))
    counts = first.multiplicities + is_same @ second.multiplicities
    both = first._replace(multiplicities=counts, errors=errors)
    return both.join(second.take(~is_same.any(axis=0)))
