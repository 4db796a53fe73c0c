"""The tree of a block diagram. Its only array leaves are the tracers that blocks close over."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from tdsjax.model.definition import CHANGED, Model, build
from tdsjax.model.reading.tracing import Formula
from tdsjax.model.structure import Slot
from tdsjax.numerics.errors import TdsError

_ATOM = re.compile(r"[\w.]+(\([^()]*\))?")  # a name, a number or a call
_MOST_LETTERS = 160


def _static(**options: Any) -> Any:
    return field(metadata={"static": True}, **options)


class Block:
    """A transfer matrix together with its modes."""

    shape: tuple[int, int]
    """The numbers of outputs and of inputs."""

    @property
    def parts(self) -> tuple["Block", ...]:
        return tuple(jax.tree.leaves([*self._branches.values()], is_leaf=_is_block))

    @property
    def _branches(self) -> dict[str, Any]:
        own: Any = self
        return {x.name: getattr(self, x.name) for x in fields(own) if not x.metadata}

    def walk(self) -> Iterator["Block"]:
        """Every block in it, each after its parts."""
        for part in self.parts:
            yield from part.walk()
        yield self

    def mapped(self, change: Callable[["Leaf"], "Leaf"]) -> "Block":
        own: Any = self
        new = jax.tree.map(lambda part: part.mapped(change), self._branches, is_leaf=_is_block)
        return replace(own, **new)

    @property
    def leaves(self) -> list["Leaf"]:
        return [block for block in self.walk() if isinstance(block, Leaf)]

    @cached_property
    def description(self) -> str:
        text = _described(self)
        return text if len(text) <= _MOST_LETTERS else text[: _MOST_LETTERS - 3] + "..."


def _is_block(item: Any) -> bool:
    return isinstance(item, Block)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Leaf(Block):
    """A traced function of s. With `order` n > 0 it gives [[M, B], [C, D]], where M is n x n, the
    block is C M^-1 B + D and its modes are the zeros of det M. Otherwise it gives the block itself.
    """

    captured: tuple[Any, ...]
    model: Model = _static()
    order: int = _static()
    rows: tuple[int, ...] = _static()
    columns: tuple[int, ...] = _static()
    """The outputs and inputs of the function that the block keeps."""

    @property
    def formula(self) -> Formula:
        assert isinstance(self.model.structure, Formula)
        return self.model.structure

    @property
    def shape(self) -> tuple[int, int]:  # type: ignore[override]
        return len(self.rows), len(self.columns)

    @property
    def parts(self) -> tuple[Block, ...]:
        return ()

    def mapped(self, change: Callable[["Leaf"], "Leaf"]) -> Block:
        return change(self)

    def __reduce__(self) -> tuple:
        if self.captured:
            raise TdsError("A traced transfer cannot be pickled. Do it outside jit, vmap and grad.")
        model, place = self.model, (self.order, self.rows, self.columns)
        examples = examples_of(model.slots, model.fixed)
        return _unpickle, (model.definition.remake, examples, self.formula.function.digest, *place)


def examples_of(slots: Mapping[str, Slot], fixed: Mapping[str, Any]) -> dict[str, Any]:
    """Values of the right types."""
    return {name: np.ones(*slot)[()] for name, slot in slots.items()} | dict(fixed)


def _unpickle(remake: Callable[[], Any], examples: dict, digest: bytes, *place: Any) -> Leaf:
    leaf = Leaf((), build(remake(), examples)[0], *place)
    if leaf.formula.function.digest != digest:
        raise TdsError(CHANGED)
    return leaf


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Series(Block):
    """The matrix product: the signal passes `inner` first."""

    outer: Block
    inner: Block
    shape: tuple[int, int] = _static()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Parallel(Block):
    terms: tuple[Block, ...]
    shape: tuple[int, int] = _static()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Loop(Block):
    """y = forward u, where u = r + sign back y."""

    forward: Block
    back: Block
    sign: float = _static()
    shape: tuple[int, int] = _static()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Inverse(Block):
    whole: Block
    shape: tuple[int, int] = _static()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Selection(Block):
    """Some outputs and inputs of a block, with all its modes."""

    whole: Block
    rows: tuple[int, ...] = _static()
    columns: tuple[int, ...] = _static()
    shape: tuple[int, int] = _static()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Copies(Block):
    """A scalar block in each of several channels."""

    each: Block
    shape: tuple[int, int] = _static()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Table(Block):
    """Scalar blocks in row-major order, which share the poles that they can.

    `minimal` is the same table as a state-space model, where the entries are rational.
    """

    entries: tuple[Block, ...]
    minimal: Block | None
    shape: tuple[int, int] = _static()


def _described(block: Block) -> str:
    def inner(part: Block) -> str:
        text = part.description
        is_closed = isinstance(part, Table | Loop | Selection) or _ATOM.fullmatch(text)
        return text if is_closed else f"({text})"

    match block:
        case Leaf():
            whole = block.model.definition.description
            is_whole = block.shape == tuple(n - block.order for n in block.formula.shape)
            return whole if is_whole else f"{whole}[{[*block.rows]}, {[*block.columns]}]"
        case Series(outer=Leaf(description="1")):
            return block.inner.description
        case Series():
            return f"{inner(block.outer)} * {inner(block.inner)}"
        case Parallel():
            return " + ".join(map(inner, block.terms))
        case Loop():
            sign = "" if block.sign == -1 else f", sign={block.sign:g}"
            return f"feedback({block.forward.description}, {block.back.description}{sign})"
        case Inverse():
            return f"{inner(block.whole)}^-1"
        case Selection():
            return f"{inner(block.whole)}[{[*block.rows]}, {[*block.columns]}]"
        case Copies():
            return block.each.description
    assert isinstance(block, Table)
    texts, width = [entry.description for entry in block.entries], block.shape[1]
    rows = (", ".join(texts[at : at + width]) for at in range(0, len(texts), width))
    return f"[[{'], ['.join(rows)}]]"
