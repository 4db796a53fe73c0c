"""Keeps batched LAPACK calls from deadlocking the CPU thread pool of jaxlib 0.10 and early 0.11.

There a large batch is split over the pool that the call itself runs on, and the call then waits.
Once every worker waits, nothing moves. Launches from several threads, several CPU devices, or two
independent calls in one program all get there, so no lock around launches would be enough. Instead
each batch is compiled as a loop over parts too small to be split, for every program in the process.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jaxlib.version
from jax import lax
from jax.interpreters import mlir

_FIRST_SAFE = (0, 11, 2)
_LEAST_SPLIT = 200_000  # jaxlib runs a batch in place below this estimate of its operations

# For each primitive, a bound on that estimate for one matrix, over the cube of its longest side.
_COSTS = dict.fromkeys(("cholesky", "lu", "triangular_solve"), 4)
_COSTS |= dict.fromkeys(("eig", "eigh", "schur", "svd", "hessenberg", "tridiagonal"), 64)
_COSTS |= dict.fromkeys(("geqp3", "geqrf", "householder_product", "ormqr", "tridiagonal_solve"), 64)


def avoid_deadlocks() -> None:
    """Wrap the CPU lowering of each LAPACK primitive, if this jaxlib needs it."""
    if jaxlib.version.__version_info__ >= _FIRST_SAFE:
        return
    # JAX has no public way to read a rule, but the releases that get here no longer change.
    for primitive, entry in list(mlir._platform_specific_lowerings["cpu"].items()):
        if primitive.name in _COSTS:
            rule = partial(_in_parts, primitive, entry.rule)
            mlir.register_lowering(primitive, rule, platform="cpu", inline=entry.inline)


def _in_parts(primitive: Any, whole: Callable, context: Any, *operands: Any, **params: Any) -> Any:
    types = context.avals_in
    batch = types[0].shape[: -1 if primitive.name == "tridiagonal_solve" else -2]
    # A loop cannot run over a symbolic or explicitly sharded batch. tdsjax makes neither.
    if any(any(x.sharding.spec) or any(map(jax.export.is_symbolic_dim, x.shape)) for x in types):
        return whole(context, *operands, **params)
    side = max(1, *(length for x in types for length in x.shape[len(batch) :]))
    most = max(_LEAST_SPLIT // (_COSTS[primitive.name] * side**3), 1)
    if (count := math.prod(batch)) <= most:
        return whole(context, *operands, **params)
    size = next(size for size in range(most, 0, -1) if count % size == 0)

    def loop(*arrays: jax.Array) -> Any:
        parts = [x.reshape(count // size, size, *x.shape[len(batch) :]) for x in arrays]
        results = lax.map(lambda part: primitive.bind(*part, **params), parts)
        return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[2:]), results)

    return mlir.lower_fun(loop, primitive.multiple_results)(context, *operands)
