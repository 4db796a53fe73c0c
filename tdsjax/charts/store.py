"""Charts kept in a Zarr store, written block by block so that a sweep can be resumed.

There is no journal that could disagree with the data: a block is finished when its chunk of every
array exists and passes its checksum.
"""

import hashlib
import json
import math
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from tdsjax.charts.hosts import (
    Block,
    Fields,
    extent,
    gather,
    one_a_device,
    own_share,
    require_same,
    together,
    turns,
)
from tdsjax.charts.masking import warn_of_nodes
from tdsjax.charts.result import (
    BLANKS,
    Chart,
    assurance_of,
    checked_labels,
    column_names,
    describe,
    fields_of,
)
from tdsjax.charts.stored_array import StoredArray, tiling
from tdsjax.model.system import fingerprint, labels_of
from tdsjax.numerics.errors import TdsError
from tdsjax.numerics.paths import local_path

FORMAT = 1
_UNFINISHED_WRITES = "*.partial"


def identify(
    system: Any, axes: dict[str, np.ndarray], quantity: str, method: str, settings: dict[str, Any]
) -> dict[str, str]:
    """What tells one sweep from another, keyed by the word for it in a message."""
    grid = hashlib.sha256()
    for name, values in axes.items():
        grid.update(f"{name}:{len(values)}:".encode() + np.asarray(values, "<f8").tobytes())
    return {
        # The values that the varied parameters have in the system play no part.
        "system": fingerprint(system.at(**{name: float(x[0]) for name, x in axes.items()})),
        "grid": grid.hexdigest(),
        "quantity": quantity,
        "method": method,
        "choice of options": json.dumps(settings, sort_keys=True, default=repr),
    }


def sweep_to_store(
    path: str | os.PathLike[str],
    *,
    system: Any,
    axes: dict[str, np.ndarray],
    quantity: str,
    method: str,
    settings: dict[str, Any],
    blocks: Sequence[Block],
    compute: Callable[[Block], Fields],
    advance: Callable[[int], object],
    warn: Callable[[tuple[int, ...], int], None] = warn_of_nodes,
) -> Chart:
    """Compute the blocks that the store lacks, and return the chart, whose arrays stay on disk.

    ``blocks`` is a regular tiling whose first block has the full size; a store that exists keeps
    its own. Under ``jax.distributed`` the processes share the blocks, and ``path`` must be on a
    file system that all of them see.
    """
    root = local_path(path).absolute()
    shape = tuple(len(values) for values in axes.values())
    identity = identify(system, axes, quantity, method, settings)
    require_same(repr(identity), "the processes were given different sweeps: make the same call")
    attributes = {
        "tdsjax_format": FORMAT,
        "axes": list(axes),
        "quantity": quantity,
        "method": method,
        "description": describe(system, axes),
        "labels": labels_of(system),
        "identity": identity,
        "block": extent(blocks[0], shape),
        "finished": False,
    }
    leads = jax.process_index() == 0
    with together(), _writing(root):
        if leads:
            _prepare(root, attributes, axes)
    with together():
        if not (root / "zarr.json").exists():
            raise TdsError(f"this process cannot see {root}: put it on a shared file system")
        blocks = tiling(shape, _block_of(root, identity))
        arrays = {name: _open_array(root, name) for name in fields_of(quantity, method)}

    def read_or_compute(block: Block) -> tuple[Any, Fields | None]:
        certified = _read_finished(root, arrays, block, assurance_of(method))
        return certified, compute(block) if certified is None else None

    uncertified, results = 0, one_a_device(read_or_compute, own_share(blocks))
    for dealt, block in turns(blocks):
        with together():
            if block is not None:
                certified, fields = next(results)
                if fields is not None:
                    certified = fields[assurance_of(method)]
                    with _writing(root):
                        # "stable" is written last, so a node is never stable without its data.
                        for name, array in arrays.items():
                            array[block] = fields[name]
                uncertified += certified.size - int(np.count_nonzero(certified))
        advance(sum(math.prod(extent(each, shape)) for each in dealt))
    with together(), _writing(root):
        if leads:
            _finish(root)

    warn(shape, int(gather(np.int64(uncertified)).sum()))
    return replace(open_store(root), system=system)


def open_store(path: Path) -> Chart:
    """The chart in a finished store."""
    root = path.absolute()
    attributes = _read_attributes(root)
    resume = "repeat the call that made it, which resumes the sweep"
    if not attributes.get("finished"):
        raise TdsError(f"the sweep in {root} is unfinished: {resume}")
    zarr = _zarr()
    from tdsjax.charts.strict_store import StrictStore

    store = StrictStore(root)
    try:
        names = attributes["axes"]
        columns = column_names(names, attributes["quantity"], attributes["method"])
        stored: dict[str, Any] = {
            name: StoredArray(zarr.open_array(store, path=name, mode="r", zarr_format=3), str(root))
            for name in [*columns, *fields_of(attributes["quantity"], attributes["method"])]
        }
        details = {name: attributes[name] for name in ("method", "description")}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise TdsError(f"the store {root} is damaged ({error}): {resume}") from error
    for name, array in stored.items():
        for block in tiling(array.shape, array.chunks):
            if not _chunk_file(root, name, array.chunks, block).is_file():
                raise TdsError(f"the store {root} lacks part of its array {name!r}: {resume}")
    axes = {name: stored.pop(key)[:] for name, key in zip(names, columns, strict=True)}
    return Chart(axes, **stored, **details, labels=checked_labels(attributes.get("labels")))


def _zarr() -> Any:
    try:
        import zarr
    except ImportError as error:
        raise TdsError("a store needs the zarr package: pip install zarr xarray") from error
    return zarr


def _open_array(root: Path, name: str) -> Any:
    array = _zarr().open_array(root / name, mode="r+", zarr_format=3)
    # By default Zarr omits a chunk of fill values, which would then look unfinished.
    return array.with_config({"write_empty_chunks": True})


@contextmanager
def _writing(root: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise TdsError(
            f"cannot write the store {root}: {error.strerror or error}. Once that is put right, "
            "the same call resumes the sweep"
        ) from error


def _read_attributes(root: Path) -> dict[str, Any]:
    try:
        attributes = json.loads((root / "zarr.json").read_bytes())["attributes"]
        version = int(attributes["tdsjax_format"])
    except PermissionError as error:
        raise TdsError(f"cannot read {root}: {error.strerror}") from error
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise TdsError(
            f"{root} is not a tdsjax store, and was left as it is: name another path"
        ) from error
    if version > FORMAT:
        raise TdsError(
            f"{root} has store format {version}, newer than this version's {FORMAT}: upgrade tdsjax"
        )
    return attributes


def _block_of(root: Path, identity: dict[str, str]) -> tuple[int, ...]:
    """The shape of the store's blocks, once it is known to hold this very sweep."""
    attributes = _read_attributes(root)
    for aspect in sorted(identity, key=lambda aspect: aspect != "grid"):
        if attributes.get("identity", {}).get(aspect) != identity[aspect]:
            raise TdsError(
                f"{root} holds a sweep with a different {aspect} (of "
                f"{attributes.get('description')}), and was left as it is: name another path, "
                "or delete that store"
            )
    return tuple(attributes["block"])


def _prepare(root: Path, attributes: dict[str, Any], axes: dict[str, np.ndarray]) -> None:
    """Create whatever the store lacks, its identity first: this too can be interrupted."""
    zarr = _zarr()
    is_new = not root.exists() or (
        root.is_dir() and all(entry.match(f"zarr.{_UNFINISHED_WRITES}") for entry in root.iterdir())
    )
    if is_new:
        zarr.create_group(root, attributes=attributes, zarr_format=3)
    chunks = _block_of(root, attributes["identity"])
    dimensions = column_names(axes, attributes["quantity"], attributes["method"])

    def require(name: str, shape: tuple, chunks: tuple, blank: np.generic, over: list[str]) -> None:
        if not _has_metadata(root / name):
            zarr.open_group(root, mode="r+", use_consolidated=False).create_array(
                name,
                shape=shape,
                chunks=chunks,
                dtype=blank.dtype,
                fill_value=blank,
                dimension_names=over,
                compressors=[
                    zarr.codecs.BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"),
                    zarr.codecs.Crc32cCodec(),
                ],
            )

    for name, values in zip(dimensions, axes.values(), strict=True):
        require(name, values.shape, values.shape, np.float64("nan"), [name])
        array = _open_array(root, name)
        if _read_chunk(root, name, array, (slice(0, len(values)),)) is None:
            array[:] = values
    for name in fields_of(attributes["quantity"], attributes["method"]):
        require(name, tuple(map(len, axes.values())), chunks, BLANKS[name], dimensions)
    _consolidate(root)


def _has_metadata(folder: Path) -> bool:
    """Whether an array's description is there. One that was cut short is removed."""
    file = folder / "zarr.json"
    try:
        json.loads(file.read_bytes())
    except (FileNotFoundError, ValueError):
        file.unlink(missing_ok=True)
        return False
    return True


def _finish(root: Path) -> None:
    for leftover in root.rglob(_UNFINISHED_WRITES):
        leftover.unlink(missing_ok=True)
    _zarr().open_group(root, mode="r+").attrs["finished"] = True


def _consolidate(root: Path) -> None:
    """Gather the arrays' metadata in one file, without which xarray warns."""
    with warnings.catch_warnings():
        # Zarr warns that this is an extension of its format, and of files left by a kill.
        warnings.simplefilter("ignore", UserWarning)
        _zarr().consolidate_metadata(root)


def _chunk_file(root: Path, name: str, chunks: tuple[int, ...], block: Block) -> Path:
    position = ((cut.start or 0) // size for cut, size in zip(block, chunks, strict=True))
    return root.joinpath(name, "c", *map(str, position))


def _read_chunk(root: Path, name: str, array: Any, block: Block) -> np.ndarray | None:
    """A block of an array, or None if its chunk is missing or damaged (and then removed)."""
    file = _chunk_file(root, name, array.chunks, block)
    if not file.is_file():
        return None
    try:
        return array[block]
    except (ValueError, RuntimeError):
        file.unlink()
        return None


def _read_finished(root: Path, arrays: dict[str, Any], block: Block, name: str) -> Any:
    """One array of a block, or None if the block must be computed."""
    fields = {key: _read_chunk(root, key, array, block) for key, array in arrays.items()}
    return None if any(part is None for part in fields.values()) else fields[name]
