"""An array that stays on disk until it is indexed."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tdsjax.charts.hosts import Block
from tdsjax.numerics.errors import TdsError


def tiling(shape: tuple[int, ...], tile: tuple[int, ...]) -> list[Block]:
    """The blocks of a regular tiling, in row-major order."""
    cuts = (
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip(shape, tile, strict=True)
    )
    return list(itertools.product(*cuts))


def chunk_shape(array: Any) -> tuple[int, ...]:
    """The shape of the pieces in which a chart's array is best read."""
    return array.chunks if isinstance(array, StoredArray) else array.shape


class StoredArray(np.lib.mixins.NDArrayOperatorsMixin):
    """A read-only view of a Zarr array.

    Indexing reads only the chunks that it needs, and ``all``, ``any``, ``sum``, ``mean``, ``min``
    and ``max`` read one chunk at a time. Arithmetic and ``np.asarray`` read the whole array.
    """

    def __init__(self, array: Any, path: str) -> None:
        self._array = array
        self.path = path
        self.shape: tuple[int, ...] = array.shape
        self.chunks: tuple[int, ...] = array.chunks
        self.dtype = np.dtype(array.dtype)
        self.ndim = len(self.shape)
        self.size = math.prod(self.shape)

    @property
    def store(self) -> Any:
        """The Zarr store that holds this array and its fellows."""
        return self._array.store

    def __getitem__(self, index: Any) -> Any:
        try:
            return np.asarray(self._array[index])[()]
        except IndexError:
            # Zarr lacks some of NumPy's indexing, such as negative steps and new axes.
            if all(isinstance(part, int | np.integer) for part in np.index_exp[index]):
                raise
            return self[...][index]
        except TdsError:
            raise
        except (ValueError, RuntimeError, OSError) as error:
            raise TdsError(
                f"the store {self.path} is damaged ({error}): repeat the call that made it, "
                "which recomputes what is damaged"
            ) from error

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(target, StoredArray) for target in options.get("out", ())):
            return NotImplemented
        loaded = (x[...] if isinstance(x, StoredArray) else x for x in inputs)
        return getattr(ufunc, method)(*loaded, **options)

    def __len__(self) -> int:
        return self.shape[0]

    def __bool__(self) -> bool:
        raise ValueError("the truth value of an array is ambiguous: use .any() or .all()")

    def __repr__(self) -> str:
        return f"StoredArray(shape={self.shape}, dtype={self.dtype}, path={self.path!r})"

    def _reduce(self, reduction: Callable[..., Any], axis: Any, options: dict[str, Any]) -> Any:
        # NumPy's functions call these methods with defaults such as out=None.
        if axis is not None or any(value is not None for value in options.values()):
            return reduction(self[...], axis, **options)
        return reduction([reduction(self[block]) for block in tiling(self.shape, self.chunks)])

    def all(self, axis: Any = None, **options: Any) -> Any:
        return self._reduce(np.all, axis, options)

    def any(self, axis: Any = None, **options: Any) -> Any:
        return self._reduce(np.any, axis, options)

    def min(self, axis: Any = None, **options: Any) -> Any:
        return self._reduce(np.min, axis, options)

    def max(self, axis: Any = None, **options: Any) -> Any:
        return self._reduce(np.max, axis, options)

    def sum(self, axis: Any = None, **options: Any) -> Any:
        return self._reduce(np.sum, axis, options)

    def mean(self, axis: Any = None, **options: Any) -> Any:
        total = self.sum(axis, **options)
        return total / (self.size // np.size(total))
