"""Lowered kernels on disk, so that a later process need not trace them.

JAX's own cache keeps machine code, but finds it only by the lowered text.
"""

import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable
from contextlib import suppress
from enum import Enum
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib

_DIGEST_BYTES = 32


class _Nameless(Exception):
    """Holds something, such as a user's function, that no text is sure to tell from another."""


def entry_name(function: Callable, shape: tuple) -> str | None:
    """A file name that stands for this kernel's code and this shape of its arguments."""
    try:
        text = _name(function) + _text(shape) + _surroundings()
    except _Nameless:
        return None
    return f"{function.__name__}-{hashlib.sha256(text.encode()).hexdigest()}-lowered-cache"


def _name(thing: Any) -> str:
    module, name = getattr(thing, "__module__", ""), getattr(thing, "__qualname__", "<")
    if module.partition(".")[0] not in ("tdsjax", "builtins") or "<" in name:
        raise _Nameless
    return f"{module}.{name}"


def _text(value: Any) -> str:
    if isinstance(value, jax.tree_util.PyTreeDef):
        return f"tree{_text((value.node_data(), value.children()))}"
    if isinstance(value, tuple | list):
        return f"{_name(type(value))}({','.join(map(_text, value))})"
    if isinstance(value, type):
        return _name(value)
    if isinstance(value, Enum):
        return f"{_name(type(value))}.{value.name}"
    if value is None or isinstance(value, bool | int | float | str | jax.numpy.dtype):
        return repr(value)
    raise _Nameless


@cache
def _surroundings() -> str:
    """All else that tracing depends on."""
    sources = ((x, x.stat()) for x in sorted(Path(__file__).parents[1].rglob("*.py")))
    stamps = [(str(x), status.st_size, status.st_mtime_ns) for x, status in sources]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    hardware = [
        (x.device_kind, (x.memory_stats() or {}).get("bytes_limit")) for x in jax.local_devices()
    ]
    return repr((jax.__version__, jaxlib.__version__, stamps, settings, hardware))


def lowered(entry: Path, flat: Callable[..., Any], leaves: list) -> Callable[..., Any]:
    """``flat`` for arguments like these, read from the entry, or else traced and written to it."""
    if (found := _read(entry)) is None:
        trees = []

        def kernel(*leaves: Any) -> list:
            results, tree = jax.tree.flatten(flat(*leaves))
            trees.append(tree)
            return results

        try:
            exported = jax.export.export(jax.jit(kernel))(*leaves)
        except (ValueError, NotImplementedError):  # JAX exports only what it promises to keep
            return flat
        _write(entry, pickle.dumps(found := (trees[0], exported.serialize())))
    tree, exported = found[0], jax.export.deserialize(found[1])
    _load_lapack(b"lapack_" in exported.mlir_module_serialized)
    return lambda *leaves: tree.unflatten(exported.call(*leaves))


@cache
def _load_lapack(is_needed: bool) -> None:
    """jaxlib finds LAPACK's routines only when it lowers a call to one."""
    if is_needed:
        jax.jit(jax.lax.linalg.lu).lower(jax.ShapeDtypeStruct((2, 2), float))


def _read(entry: Path) -> Any:
    with suppress(OSError):
        whole = entry.read_bytes()
        if hashlib.sha256(content := whole[_DIGEST_BYTES:]).digest() == whole[:_DIGEST_BYTES]:
            return pickle.loads(content)
    return None


def _write(entry: Path, content: bytes) -> None:
    """Whole or not at all, since another process may be reading."""
    with suppress(OSError):
        handle, draft = tempfile.mkstemp("-cache", dir=entry.parent)  # pruned if it is left behind
        with open(handle, "wb") as stream:
            stream.write(hashlib.sha256(content).digest() + content)
        os.replace(draft, entry)
