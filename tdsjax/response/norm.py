"""The H-infinity norm of a transfer."""

import math
from collections.abc import Container, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.algebra.program import Program
from tdsjax.model.diagrams.forms import TransferForm
from tdsjax.model.diagrams.layouts import TransferLayout, layouts_of
from tdsjax.model.diagrams.transfer import Transfer, as_transfer, inputs_of, read, zero_inputs
from tdsjax.model.system import form_of
from tdsjax.numerics.compiling import question, quick_jit
from tdsjax.numerics.errors import UNDECIDED, TdsError, is_traced, on_host, warn_uncertified
from tdsjax.numerics.status import Status
from tdsjax.response.sampled import sampled_norm
from tdsjax.response.supremum import Norm, supremum
from tdsjax.spectrum.count import Count, count_right_of
from tdsjax.spectrum.evaluators.registry import prepared
from tdsjax.spectrum.neutral.difference import MAX_MULTIPLE, multiples_of


@question
def hinf_norm(block: Transfer, *, strong: bool | None = None) -> jax.Array:
    """The greatest singular value of T(i w) over all frequencies. Works under jit, vmap and grad.

    It is inf if the transfer is improper, or not internally stable. Bounds show that no frequency
    has a gain that is greater by 1e-8 of the result, however narrow the peak. Where they cannot,
    there is a warning, or NaN if the values are traced.

    Where several delays act at infinite frequency, the norm depends on their ratios. Delays that
    are written as numbers keep theirs, and parameters count as independent. ``strong=True`` makes
    all independent, which gives the strong norm of Gumussoy and Michiels (2011). ``strong=False``
    keeps the ratios of all that are commensurate.

    Derivatives are those of the gain at the peak; at a tie, at one of the tied peaks. They are
    zero where the norm is inf.

    >>> round(float(hinf_norm(transfer("exp(-s) / (s^2 + 0.2 s + 1)"))), 6)
    5.025189
    """
    found = norm_of(as_transfer(block), strong=strong)
    if is_traced(found.status):
        is_usable = found.certified | (found.status == Status.SAMPLED.value)
        return jnp.where(is_usable, found.value, jnp.nan)
    if not found.certified:
        status, error = Status(int(found.status)), float(found.error)
        outcome = f"The norm may be too low by {error:.1e}. " if error < math.inf else ""
        if np.isnan(jax.lax.stop_gradient(found.value)):
            outcome = "The norm could not be found, and is NaN. "
        warn_uncertified(outcome + status.message)
    return found.value


def norm_of(block: Transfer, *, strong: bool | None = None, effort: float = 1.0) -> Norm:
    """With no warning. The search may take this share of the usual number of boxes."""
    count = on_host(count_right_of(prepared(form_of(block.system)), 0.0))
    if not is_traced(count) and not count.is_stable:
        return with_count(Norm.unknown(), count)
    inputs, best = inputs_of(block), None
    for layout in layouts_for(block):
        found = supremum(tied_form(layout, inputs, strong), count.is_stable, effort)
        best = found if best is None or found.error < best.error else best
        if is_traced(found.status) or found.certified:
            break
    return with_count(sampled_norm(block) if best is None else best, count)


@quick_jit
def with_count(norm: Norm, count: Count) -> Norm:
    """The norm of a transfer that may not be stable."""
    is_unknown = (count.number == UNDECIDED) & ~count.on_line
    status = jnp.where(count.is_stable, norm.status, int(Status.DONE))
    status = jnp.where(count.certified | count.on_line, status, count.status)
    return Norm(
        jnp.where(count.is_stable, norm.value, jnp.where(is_unknown, jnp.nan, jnp.inf)),
        jnp.where(count.is_stable, norm.frequency, jnp.nan),
        jnp.where(count.is_stable, norm.error, jnp.inf),
        jnp.where(is_unknown & (status == Status.DONE.value), int(Status.STEP_LIMIT), status),
    )


def layouts_for(block: Transfer, varied: Container[str] = ()) -> Iterator[TransferLayout]:
    """Without the terms that a fixed zero switches off, which may change a degree."""
    reading, zeros = read(block), zero_inputs(block, varied)
    if zeros and not is_traced(block):
        with suppress(TdsError):  # it divides by one of them
            yield from layouts_of(reading.with_zeros(zeros))
    yield from layouts_of(reading)


def tied_form(layout: TransferLayout, inputs: list[Any], strong: bool | None) -> TransferForm:
    """With one base for each set of commensurate ones that may be tied."""
    form, bases = layout.form(inputs), layout.bases
    exact = [at for at, x in enumerate(bases) if (x.is_constant if strong is None else not strong)]
    if len(exact) < 2:
        return form
    if any(is_traced(inputs[at]) for base in exact for at in bases[base].inputs):
        raise TdsError(
            "strong=False needs the delays as plain numbers, to tell which are commensurate. Keep "
            "them out of jit, vmap and grad, or write them as multiples of one parameter."
        )
    known = Program([bases[at] for at in exact])([0.0 if is_traced(x) else x for x in inputs])
    values, ties = np.zeros(len(bases)), np.array(form.ties)
    values[exact] = known
    left = np.flatnonzero(values).tolist()
    columns = {at: column for at, column in enumerate(ties.T) if at not in left}
    divisors = np.ones(len(bases))
    while left:
        members, multiples = [left[0]], np.ones(1)
        for other in left[1:]:
            ratios = values[[*members, other]] / values[left[0]]
            rounded, is_whole = multiples_of(ratios, MAX_MULTIPLE, np)
            if is_whole.all(axis=1).any():
                members, multiples = [*members, other], rounded[is_whole.all(axis=1).argmax()]
        columns[left[0]], divisors[left[0]] = ties[:, members] @ multiples.astype(int), multiples[0]
        left = [x for x in left if x not in members]
    tied = tuple(map(tuple, np.array(list(columns.values())).T.tolist()))
    return replace(form, ties=tied, bases=(form.bases / divisors)[np.array(list(columns))])
