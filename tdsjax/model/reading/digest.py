"""Bytes that identify a jaxpr with its constants, the same in every process."""

import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

_IGNORED = {"name", "debug_info"}


def content_of(value: Any) -> Iterator[bytes]:
    if isinstance(value, jax.core.Tracer):
        yield b"traced"
    elif isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        yield f"{array.dtype}{array.shape}".encode() + array.tobytes()
    elif hasattr(value, "eqns"):
        yield from _jaxpr_content(value)
    elif isinstance(value, tuple | list):
        yield f"[{len(value)}".encode()
        for item in value:
            yield from content_of(item)
    else:
        yield re.sub(r"0x[0-9a-fA-F]+", "", repr(value)).encode()


def _jaxpr_content(closed: Any) -> Iterator[bytes]:
    jaxpr = getattr(closed, "jaxpr", closed)
    numbers: dict[Any, int] = {}

    def label(var: Any) -> Any:
        if isinstance(var, Literal):
            return np.asarray(var.val)
        return f"{numbers.setdefault(var, len(numbers))}{var.aval.dtype}{var.aval.shape}"

    yield from content_of(list(getattr(closed, "consts", ())))
    yield from content_of([label(var) for var in (*jaxpr.constvars, *jaxpr.invars)])
    for eqn in jaxpr.eqns:
        # Rules for derivatives do not change the function, and print their source's path.
        params = [
            (key, value)
            for key, value in sorted(eqn.params.items())
            if key not in _IGNORED and not re.search("jvp|bwd|fwd|out_trees", key)
        ]
        variables = [label(var) for var in (*eqn.invars, *eqn.outvars)]
        yield from content_of([eqn.primitive.name, params, variables])
    yield from content_of([label(var) for var in jaxpr.outvars])
