"""Stability charts: checking the request, and sweeping the grid block by block."""

import math
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from tdsjax.approximations.methods import estimate
from tdsjax.charts.block import Axes, abscissa_fields, count_fields, estimated_fields, in_any_order
from tdsjax.charts.cutting import Plan, block_shape, most_nodes, within_memory
from tdsjax.charts.hosts import Block, Fields, sweep_in_memory
from tdsjax.charts.masking import blank_fields, warn_of_nodes
from tdsjax.charts.norms import norm_fields
from tdsjax.charts.parts import by_factors, by_zero_gains, has_many_factors
from tdsjax.charts.pointwise import Nodes
from tdsjax.charts.result import BLANKS, FIELDS, Chart, assurance_of, describe, fields_of
from tdsjax.charts.store import identify, sweep_to_store
from tdsjax.charts.stored_array import tiling
from tdsjax.charts.watch import Watch
from tdsjax.model.diagrams.transfer import Transfer, as_transfer, read
from tdsjax.model.grids import NoValidNode, check_grid, checked_axis, with_exact_zeros
from tdsjax.model.separation import separated
from tdsjax.model.system import System, as_system, is_periodic, labels_of, varied_names
from tdsjax.numerics.errors import TdsError, is_traced
from tdsjax.numerics.memory import host_memory
from tdsjax.numerics.progress import progress_bar

BLOCK_NODES = 2**20
"""The most nodes in a CPU's block, which is the unit of progress, of storage and of sharing."""

_MOST_AXES = 4
_POINTWISE_COST = 16  # blocks without tiles are this much smaller


def chart(
    system: System | Transfer,
    grid: Mapping[str, Any],
    *,
    quantity: str = "abscissa",
    method: str = "ccr",
    repair: bool = True,
    links: int | None = None,
    order: int | None = None,
    store: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Chart:
    """The rightmost root, the number of unstable roots or the norm at every node of a grid.

    By default roots are carried across the grid by continuation (Samukham, Uchida and
    Vyasarayani, 2020), and a root count with Rouché bounds shows for each tile of nodes that no
    other root matters. Nodes for which that cannot be shown have ``certified`` false. Nodes at
    which the system has no meaning, such as those with a negative delay, are masked.

    A periodic system is charted by its largest Floquet multiplier. Its nodes are not certified,
    but each has an ``error`` estimate.

    Args:
        system: The system. The parameters in ``grid`` need no values.
        grid: The values of one to four scalar parameters, in the order of the result's dimensions.
        quantity: "abscissa" (the strong one, if neutral), "count", or for a transfer "hinf_norm".
        method: "ccr", or for the abscissa "taylor", "tustin", "galerkin" or "chain".
        repair: Whether to correct those other methods where the count shows them wrong. If false,
            their values are kept, and are certified only where they were shown right.
        links: The number of links for ``method="chain"``.
        order: The chain's order, the number of Galerkin modes, or the Taylor polynomial's degree.
        store: A Zarr store to stream the chart to. The same call resumes an interrupted sweep.
        progress: Whether to show a bar; by default, for long work in a terminal or notebook.

    >>> found = chart(system("s + k exp(-s)"), {"k": [1.0, 1.5, 2.0]})
    >>> found.stable.tolist()
    [True, True, False]
    """
    if not isinstance(quantity, str) or quantity not in FIELDS:
        raise TdsError(f"Unknown quantity {quantity!r}. Use {' or '.join(map(repr, FIELDS))}.")
    transfer = as_transfer(system) if quantity == "hinf_norm" else None
    system = as_system(transfer or system)
    if is_periodic(system):
        from tdsjax.charts.periodic.grid import floquet_method, periodic_plan  # loads SciPy

        method = floquet_method(method, links, order)
    axes = _axes_of(system, grid)
    shape = tuple(map(len, axes.values()))
    if store is None:
        _check_memory(shape, fields_of(quantity, method))
    settings: dict[str, Any] = {"repair": bool(repair), "links": links, "order": order}
    if transfer:
        # Transfers that differ may have one characteristic function.
        settings["transfer"] = read(transfer).response.digest.hex()
    if is_periodic(system):
        plan = periodic_plan(system, axes, quantity)
    else:
        plan = _plan(system, transfer, axes, quantity, method, settings)
    blocks = tiling(shape, block_shape(shape, plan.usual, plan.most))

    def solve_block(block: Block) -> Fields:
        cut = {name: x[part] for (name, x), part in zip(plan.nodes.items(), block, strict=True)}
        try:
            with watch.block(math.prod(map(len, cut.values()))):
                return in_any_order(plan.solve, system, cut)
        except NoValidNode:
            return blank_fields(quantity, tuple(map(len, cut.values())))

    def warn(shape: tuple[int, ...], uncertified: int) -> None:
        plan.warn(shape, uncertified, advice=watch.advice())

    compute = partial(within_memory, solve_block)
    with progress_bar(math.prod(shape), "chart", progress) as advance:
        watch = Watch(advance)
        if store is not None:
            return sweep_to_store(
                store,
                system=system,
                axes=axes,
                quantity=quantity,
                method=method,
                settings=settings,
                blocks=blocks,
                compute=compute,
                advance=watch.advance,
                warn=warn,
            )
        is_shared = jax.process_count() > 1
        identity = repr(identify(system, axes, quantity, method, settings)) if is_shared else ""
        fields = sweep_in_memory(shape, blocks, compute, watch.advance, identity)
    warn(shape, math.prod(shape) - int(np.count_nonzero(fields[assurance_of(method)])))
    details: dict[str, Any] = {"description": describe(system, axes), "labels": labels_of(system)}
    details |= fields
    return Chart(axes, **details, method=method, system=system)


def _plan(
    system: System,
    transfer: Transfer | None,
    axes: Axes,
    quantity: str,
    method: str,
    settings: dict[str, Any],
) -> Plan:
    nodes = with_exact_zeros(system, axes)
    invalid, causes, corner = check_grid(separated(system, nodes), nodes)
    solve = _solver(system, corner, quantity, method, settings)
    if transfer:
        solve = partial(norm_fields, transfer)
    sample = Nodes(system, corner)
    is_tiled = method == "ccr" and not transfer
    is_tiled = is_tiled and bool(sample.tile_tables or has_many_factors(system, nodes))
    cost = sample.cost**0.5 if is_tiled else _POINTWISE_COST * sample.cost
    usual = max(int(BLOCK_NODES / cost), 16)
    most = most_nodes(system, nodes, usual, cost, is_tiled)
    warn = partial(warn_of_nodes, invalid=invalid, causes=causes)
    return Plan(nodes, partial(by_zero_gains, solve), usual, most, warn)


def _axes_of(system: System, grid: Any) -> Axes:
    if not isinstance(grid, Mapping) or not 1 <= len(grid) <= _MOST_AXES:
        raise TdsError(
            f"The grid must map 1 to {_MOST_AXES} parameters to their values, "
            'such as {"tau": np.linspace(0, 1, 100)}.'
        )
    if is_traced(list(grid.values())):
        raise TdsError("A chart needs concrete axes. Call it outside jit, vmap and grad.")
    for name, values in grid.items():
        # Other functions take (low, high), which here would silently be two nodes.
        if isinstance(values, tuple) and len(values) in (2, 3):
            raise TdsError(
                f"The axis {name} is a tuple, which could mean a range or single values. "
                "Write np.linspace(low, high, nodes) for a range, or a list of values."
            )
    names = varied_names(system, grid)
    return {name: checked_axis(name, x) for name, x in zip(names, grid.values(), strict=True)}


def _check_memory(shape: tuple[int, ...], fields: tuple[str, ...]) -> None:
    needed = math.prod(shape) * sum(BLANKS[name].nbytes for name in fields)
    if needed > 0.8 * (memory := host_memory()):
        raise TdsError(
            f"A chart of {math.prod(shape):,} nodes needs {needed / 2**30:,.1f} GiB of memory, and "
            f"this machine has {memory / 2**30:,.1f} GiB. Use fewer nodes, or stream it to disk "
            "with store='sweep.zarr'."
        )


def _solver(
    system: System, corner: Axes, quantity: str, method: str, settings: dict[str, Any]
) -> Callable[[System, Axes], Fields]:
    if method == "ccr":
        if given := [name for name in ("links", "order") if settings[name] is not None]:
            raise TdsError(f"{given[0]} does not apply to method='ccr'. Leave it out.")
        return partial(by_factors, count_fields if quantity == "count" else abscissa_fields)
    raw = partial(estimate, method, links=settings["links"], order=settings["order"])
    raw(system, corner)  # refuses an unknown method, and a system that it cannot treat
    if quantity != "abscissa":
        raise TdsError(
            f"method={method!r} estimates the rightmost root and counts nothing. "
            f"Use method='ccr' for quantity={quantity!r}."
        )
    return partial(estimated_fields, raw, settings["repair"])
