"""Eigenvalues of a general matrix, which XLA would compute on the host for an accelerator.

There they come from balancing (Parlett and Reinsch, 1969) and the shifted QR iteration (Francis,
1961), in array code that ``vmap`` spreads over the lanes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from tdsjax.numerics.elementary import EPSILON, TINY, rough

_SWEEPS = 30  # for each eigenvalue, as in LAPACK
_STALLED = 10  # sweeps after which a shift is arbitrary, to break a cycle
_BESIDE = 1e-12  # how near an eigenvalue the resolvent is taken, for its derivative

# `lax.platform_dependent` would trace the iteration on a CPU too, which lengthens a first call.
_primitive = Primitive("tdsjax_eigenvalues")


@jax.custom_jvp
def eigenvalues(matrices: jax.Array) -> jax.Array:
    """Those of each matrix, in any order; NaN if the iteration fails."""
    return _primitive.bind(matrices + 0j)


@eigenvalues.defjvp
def _eigenvalues_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """Beside a simple eigenvalue the resolvent is a multiple of its spectral projector."""
    values = eigenvalues(matrices := primals[0])
    sizes = jnp.abs(values)
    beside = values + _BESIDE * (sizes + 1e-3 * sizes.max(axis=-1, keepdims=True))
    shifted = beside[..., None, None] * np.eye(values.shape[-1]) - matrices[..., None, :, :]
    resolvents = jnp.linalg.inv(shifted)
    projectors = resolvents / jnp.trace(resolvents, axis1=-2, axis2=-1)[..., None, None]
    projectors = jnp.where(jnp.isfinite(projectors), projectors, 0)
    return values, (projectors * tangents[0].mT[..., None, :, :]).sum(axis=(-2, -1))


def qr_eigenvalues(matrix: jax.Array) -> jax.Array:
    """Those of one complex matrix."""
    if (size := len(matrix)) < 2:
        return jnp.diag(matrix)
    matrix = _balanced(matrix)
    scale = jnp.ldexp(1.0, jnp.frexp(rough(matrix).max())[1])
    rows = np.arange(1, size)

    def is_coupled(h: jax.Array) -> jax.Array:
        """Whether each entry below the diagonal is above rounding."""
        sizes = rough(jnp.diag(h))
        return rough(jnp.diag(h, -1)) > EPSILON * (sizes[:-1] + sizes[1:] + EPSILON)

    def sweep(state: tuple) -> tuple:
        """One step on the last block that has not yet split."""
        h, number = state
        links = is_coupled(h)
        last = jnp.where(links, rows, 0).max()
        first = jnp.where(~links & (rows < last), rows, 0).max()
        h = jnp.triu(h) + jnp.diag(jnp.where(links, jnp.diag(h, -1), 0), -1)
        shift = _shift(lax.dynamic_slice(h, (last - 1, last - 1), (2, 2)), number)

        def chase(row: jax.Array, h: jax.Array) -> jax.Array:
            column = jnp.maximum(row - 1, first)
            top = h[row, column] - jnp.where(row == first, shift, 0)
            return _rotated(h, row, top, h[row + 1, column])

        return lax.fori_loop(first, last, chase, h), number + 1

    def is_running(state: tuple) -> jax.Array:
        return is_coupled(state[0]).any() & (state[1] < _SWEEPS * size)

    h, _ = lax.while_loop(is_running, sweep, (_hessenberg(matrix / scale), 1))
    is_found = jnp.isfinite(h).all() & ~is_coupled(h).any()
    return jnp.where(is_found, scale * jnp.diag(h), jnp.nan)


def _balanced(matrix: jax.Array) -> jax.Array:
    """Rows and columns of like size. An empty one leaves its diagonal entry as an eigenvalue."""
    size, diagonal = len(matrix), jnp.diag(jnp.diag(matrix))

    def step(state: tuple) -> tuple:
        rest, number, unchanged = state
        row, column = rough(rest[number % size]).sum(), rough(rest[:, number % size]).sum()
        factor = jnp.ldexp(1.0, (jnp.frexp(row)[1] - jnp.frexp(column)[1]) // 2)
        is_alone = (row == 0) | (column == 0)
        up, down = (jnp.where(is_alone, 0.0, x) for x in (factor, 1 / factor))
        gains = column * up + row * down < 0.95 * (column + row)
        is_own = gains & (np.arange(size) == number % size)
        rest = rest * jnp.where(is_own, up, 1.0) * jnp.where(is_own, down, 1.0)[:, None]
        return rest, number + 1, jnp.where(gains, 0, unchanged + 1)

    return diagonal + lax.while_loop(lambda x: x[2] < size, step, (matrix - diagonal, 0, 0))[0]


def _hessenberg(matrix: jax.Array) -> jax.Array:
    size = len(matrix)

    def clear(column: jax.Array, h: jax.Array) -> jax.Array:
        def one(done: jax.Array, h: jax.Array) -> jax.Array:
            row = size - 2 - done
            return _rotated(h, row, h[row, column], h[row + 1, column])

        return lax.fori_loop(0, size - 2 - column, one, h)

    return lax.fori_loop(0, size - 2, clear, matrix)


def _shift(corner: jax.Array, number: jax.Array) -> jax.Array:
    """Wilkinson's: the eigenvalue of the last 2 x 2 block that is nearer to its last entry."""
    (a, b), (c, d) = corner
    half = 0.5 * (a - d)
    root = jnp.sqrt(half * half + b * c)
    divisor = half + jnp.where((half.conj() * root).real < 0, -root, root)
    nearer = d - jnp.where(divisor == 0, 0, b * c / divisor)
    return jnp.where(number % _STALLED == 0, d + (0.75 + 0.25j) * rough(c), nearer)


@jax.jit
def _rotated(h: jax.Array, row: jax.Array, top: jax.Array, bottom: jax.Array) -> jax.Array:
    """The similar matrix under the rotation of this row and the next that clears ``bottom``."""
    length = jnp.hypot(jnp.abs(top), jnp.abs(bottom))
    is_clear = jnp.abs(bottom) <= TINY
    cos, sin = jnp.where(is_clear, 1, top / length), jnp.where(is_clear, 0, bottom / length)
    for axis, c, s in ((0, cos, sin), (1, cos.conj(), sin.conj())):
        x, y = jnp.split(lax.dynamic_slice_in_dim(h, row, 2, axis), 2, axis)
        turned = jnp.concatenate([c.conj() * x + s.conj() * y, c * y - s * x], axis)
        h = lax.dynamic_update_slice_in_dim(h, turned, row, axis)
    return h


_primitive.def_impl(jnp.linalg.eigvals)  # outside a kernel, the host may as well
_primitive.def_abstract_eval(lambda x: jax.core.ShapedArray(x.shape[:-1], x.dtype))
batching.primitive_batchers[_primitive] = lambda arrays, axes: (
    _primitive.bind(jnp.moveaxis(arrays[0], axes[0], 0)),
    0,
)
mlir.register_lowering(_primitive, mlir.lower_fun(jnp.linalg.eigvals, False), platform="cpu")
mlir.register_lowering(
    _primitive, mlir.lower_fun(jnp.vectorize(qr_eigenvalues, signature="(n,n)->(n)"), False)
)
