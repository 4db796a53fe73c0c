"""The arrays of one block of a chart of the H-infinity norm."""

from functools import partial
from typing import Any

import jax
import numpy as np

from tdsjax.charts.block import Axes, count_fields
from tdsjax.charts.hosts import Fields
from tdsjax.charts.parts import by_factors
from tdsjax.charts.watch import note_causes
from tdsjax.model.diagrams.layouts import TransferLayout
from tdsjax.model.diagrams.transfer import Transfer, inputs_of, read
from tdsjax.model.system import System
from tdsjax.numerics.batching import run_batches, widened
from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.errors import UNDECIDED
from tdsjax.response.norm import layouts_for, tied_form
from tdsjax.response.sampled import sampled_norm
from tdsjax.response.supremum import Norm, lane_cost, search

_BATCH, _FEWEST_LANES = 1024, 4  # of a short sum, and of a large matrix


def norm_fields(block: Transfer, system: System, axes: Axes) -> Fields:
    """Counts on the tiles of the block's ``system`` find the stable nodes, which are searched."""
    counts = by_factors(count_fields, system, axes)
    stable, certified = counts["stable"], counts["certified"]
    norms = np.where(counts["unstable"] == UNDECIDED, np.nan, np.inf)
    frequencies = np.full(stable.shape, np.nan)
    if (nodes := np.flatnonzero(stable)).size:
        index = np.unravel_index(nodes, stable.shape)
        found = _norms(block, {name: axes[name][i] for name, i in zip(axes, index, strict=True)})
        norms[index], frequencies[index] = found.value, found.frequency
        certified[index] &= found.certified
        note_causes(np.asarray(found.status[~found.certified]))
    return {"hinf_norm": norms, "frequency": frequencies, "certified": certified, "stable": stable}


def _norms(block: Transfer, points: Axes) -> Norm:
    """Each layout takes the points that the ones before it left open."""
    block = block.at(**{name: float(values[0]) for name, values in points.items()})
    inputs, slots = inputs_of(block), tuple(read(block).slots)
    best: Any = None
    left = np.arange(len(next(iter(points.values()))))
    for layout in layouts_for(block, [name for name, values in points.items() if values.any()]):
        cost, lanes = lane_cost(layout.form(inputs)), {n: x[left] for n, x in points.items()}
        batch = widened(max(_BATCH // cost, _FEWEST_LANES), 4096 * cost)
        found = run_batches(partial(_searched, layout, slots), lanes, inputs, batch=batch, axis=0)
        best = best or found
        is_better = found.certified | (found.error < best.error[left])
        for whole, part in zip(best, found, strict=True):
            whole[left[is_better]] = part[is_better]
        if not (left := left[~found.certified]).size:
            break
    return best or run_batches(_sampled, points, block, batch=_FEWEST_LANES, axis=0)


@partial(quick_jit, static_argnums=(0, 1))
def _searched(layout: TransferLayout, slots: tuple[str, ...], lanes: Axes, inputs: list) -> Norm:
    def at(point: Axes) -> Norm:
        values = [point.get(name, x) for name, x in zip(slots, inputs, strict=False)]
        return search(tied_form(layout, values, None), True, 1.0)[0]

    return jax.vmap(at)(lanes)


@quick_jit
def _sampled(lanes: Axes, block: Transfer) -> Norm:
    return jax.vmap(lambda point: sampled_norm(block.at(**point)))(lanes)
