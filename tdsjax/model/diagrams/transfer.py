"""A transfer matrix with exact delays, as a block diagram with values for its parameters."""

from collections.abc import Callable, Container, Iterable, Mapping
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from tdsjax.model.definition import Definition, Model
from tdsjax.model.diagrams import blocks as bl
from tdsjax.model.diagrams import connections as cn
from tdsjax.model.diagrams.blocks import Block
from tdsjax.model.diagrams.leaves import constant, retyped
from tdsjax.model.diagrams.minors import Indices
from tdsjax.model.diagrams.onsets import check_causal
from tdsjax.model.diagrams.reading import Reading, named, reading_of, slots_of
from tdsjax.model.diagrams.sources import block_of
from tdsjax.model.diagrams.tables import part_of
from tdsjax.model.limits import values_at
from tdsjax.model.parameters import as_number, is_integer, missing_values, slot_of
from tdsjax.model.structure import Slot, Structure
from tdsjax.model.system import HasSystem, System, by_known_name, check_shapes, plain, shown
from tdsjax.numerics.errors import TdsError, is_traced, require_float64


def transfer(block: Any, /, **params: Any) -> "Transfer":
    """A block of a diagram: a transfer function or matrix whose delays stay exact.

    Args:
        block: A formula in s, as text. A JAX function `f(s, **params)`. A number or a gain matrix.
            A continuous-time model of python-control or SciPy. A tuple `(num, den)` or
            `(A, B, C, D)`, where a matrix may be the name of a parameter. Or nested lists of these
            and of transfers, a row for each output.
        **params: Values of the parameters. Equal names in a diagram are one parameter.

    >>> plant = transfer("exp(-s L) / (2 s + 1)", L=3.0)
    >>> closed = (plant * transfer("kp + ki / s", kp=0.4, ki=0.2)).feedback()
    >>> complex(closed(0.0))
    (1+0j)
    """
    require_float64()
    found: list[Mapping[str, Any]] = []

    def known(item: Any) -> Block | None:
        if isinstance(item, Transfer):
            found.append(item.params)
            return item._diagram
        return None

    diagram, defaults = block_of(block, params, known)
    given = by_known_name(params, _names_of(diagram))
    others = [{name: x for name, x in own.items() if name not in given} for own in found + defaults]
    result = _made(diagram, _joined(others) | given)
    # An advance alone may shorten the delay of the block beside it.
    return result._checked(whole=not _is_bare_delay(result))


@jax.tree_util.register_pytree_with_keys_class
class Transfer(HasSystem):
    """A block diagram with values for its parameters; make one with `tds.transfer`.

    Blocks combine as in python-control, by `*`, `+`, `-`, `/`, `**`, indexing and `feedback`. A
    transfer goes wherever a system does, and its roots are all the modes of the diagram. It is
    immutable, and a pytree whose leaves are the parameters.
    """

    __array_ufunc__ = None  # so that an array times a transfer is a transfer
    __iter__ = None

    def __init__(self, diagram: Block, values: dict[str, Any]) -> None:
        self._diagram, self._values = diagram, values

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return self._diagram.shape

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        """Every parameter, with or without a value."""
        return _names_of(self._diagram)

    @property
    def params(self) -> dict[str, Any]:
        """The parameters that have values."""
        values = self._values | _fixed_in(self._diagram)
        return {name: plain(values[name]) for name in self.parameter_names if name in values}

    @property
    def description(self) -> str:
        """The diagram in one line."""
        return self._diagram.description

    @property
    def system(self) -> System:
        """The characteristic function, whose roots are the modes of the diagram."""
        return minor_system(self._checked(whole=True))

    def at(self, /, **values: Any) -> "Transfer":
        """A copy with these values of the parameters."""
        return _made(self._diagram, self.params | by_known_name(values, self.parameter_names))

    def __call__(self, s: ArrayLike) -> jax.Array:
        """The value at s, or at each entry of an array: a matrix, unless the block is scalar.

        At a removable singularity this is the limit.
        """
        values = values_at(read(self).response, jnp.asarray(s, complex), inputs_of(self))
        return values[..., 0, 0] if self.shape == cn.SCALAR else values

    def feedback(self, other: Any = 1, sign: float = -1) -> "Transfer":
        """The loop y = self u, where u = r + sign other y. A scalar acts in each channel."""
        if isinstance(sign, bool) or not isinstance(sign, int | float | np.number) or sign**2 != 1:
            raise TdsError(f"sign is {sign!r:.40}. Give -1 or 1, and put a gain into `other`.")
        return _connected(partial(cn.loop, sign=float(sign)), self, other)._checked(whole=False)

    def __mul__(self, other: Any) -> "Transfer":
        return _connected(cn.series, self, other)

    def __rmul__(self, other: Any) -> "Transfer":
        return _connected(cn.series, other, self)

    __matmul__, __rmatmul__ = __mul__, __rmul__

    def __add__(self, other: Any) -> "Transfer":
        return _connected(cn.parallel, self, other)

    def __radd__(self, other: Any) -> "Transfer":
        return _connected(cn.parallel, other, self)

    def __neg__(self) -> "Transfer":
        return Transfer(cn.series(constant(-1), self._diagram), self._values)

    def __sub__(self, other: Any) -> "Transfer":
        return self + -as_transfer(other)

    def __rsub__(self, other: Any) -> "Transfer":
        return as_transfer(other) + -self

    def __truediv__(self, other: Any) -> "Transfer":
        return self * as_transfer(other) ** -1

    def __rtruediv__(self, other: Any) -> "Transfer":
        return as_transfer(other) * self**-1

    def __pow__(self, exponent: int) -> "Transfer":
        if not is_integer(exponent):
            raise TdsError(
                f"The power {exponent!r:.40} of the block {self.description} is not whole. "
                "Write it inside one block, as in transfer('s^0.5')."
            )
        return _made(cn.power(self._diagram, int(exponent)), self.params)

    def __getitem__(self, key: Any) -> "Transfer":
        return _made(part_of(self._diagram, *cn.indices_of(self._diagram, key)), self.params)

    def _checked(self, whole: bool) -> "Transfer":
        if not is_traced(self) and len(self.params) == len(self.parameter_names):
            reading = read(self)
            check_causal(reading.diagram, reading.minors, inputs_of(self), whole)
        return self

    def __repr__(self) -> str:
        return f"Transfer({shown(self)})"

    def __deepcopy__(self, memo: Any) -> "Transfer":
        return self

    def __reduce__(self) -> tuple:
        return _made, (self._diagram, self.params)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        names = tuple(name for name in self.parameter_names if name in self._values)
        children = [(jax.tree_util.DictKey(name), self._values[name]) for name in names]
        return [*children, (jax.tree_util.GetAttrKey("blocks"), self._diagram)], names

    @classmethod
    def tree_unflatten(cls, names: Any, children: Iterable[Any]) -> "Transfer":
        *values, diagram = children
        return cls(diagram, dict(zip(names, values, strict=True)))


def as_transfer(candidate: Any) -> Transfer:
    """A transfer as it is, or that of anything that `transfer` takes."""
    return candidate if isinstance(candidate, Transfer) else transfer(candidate)


def of_leaf(leaf: bl.Leaf, values: Mapping[str, Any]) -> Transfer:
    return _made(leaf, by_known_name(values, _names_of(leaf)))


def read(block: Transfer) -> Reading:
    """The same object for all values of the parameters."""
    return reading_of(block._diagram)


def inputs_of(block: Transfer) -> list[Any]:
    """The values of the inputs of `read(block)`."""
    require_float64()
    slots, values = read(block).slots, block._values
    if missing := [name for name in slots if name not in values]:
        raise missing_values(missing)
    check_shapes(slots, values)
    return [*(values[name] for name in slots), *jax.tree.leaves(block._diagram)]


def zero_inputs(block: Transfer, varied: Container[str] = ()) -> frozenset[int]:
    """The positions of the parameters that are held at zero."""
    return frozenset(
        at
        for at, (name, value) in enumerate(zip(read(block).slots, inputs_of(block), strict=False))
        if name not in varied and not is_traced(value) and not np.any(value)
    )


def minor_system(block: Transfer, rows: Indices = (), columns: Indices = ()) -> System:
    """The system of chi det T[rows, columns], where chi is the characteristic function."""
    captured, tree = jax.tree.flatten(block._diagram)
    minor = tuple(rows), tuple(columns)
    model = _model_of(block._diagram, *minor) if captured else _shared_model(tree, *minor)
    return System(model, block._values, tuple(captured))


@lru_cache(maxsize=64)
def _shared_model(tree: Any, rows: Indices, columns: Indices) -> Model:
    return _model_of(jax.tree.unflatten(tree, ()), rows, columns)


def _model_of(diagram: Block, rows: Indices, columns: Indices) -> Model:
    def structure_for(slots: Mapping[str, Slot], fixed: Mapping[str, Any]) -> tuple[Any, tuple]:
        typed = _typed(diagram, bl.examples_of(slots, fixed))
        return _structure(typed, rows, columns), tuple(jax.tree.leaves(typed))

    remake = partial(minor_system, Transfer(diagram, {}), rows, columns)
    names = _names_of(diagram)
    definition = Definition(structure_for, names, diagram.description, remake, takes_options=True)
    structure = _structure(diagram, rows, columns)
    return Model(definition, slots_of(diagram), _fixed_in(diagram), structure)


def _structure(diagram: Block, rows: Indices, columns: Indices) -> Structure:
    try:
        return reading_of(diagram).structure(rows, columns)
    except TdsError as error:
        raise named(error, diagram) from None


def _names_of(diagram: Block) -> tuple[str, ...]:
    every = (name for leaf in diagram.leaves for name in leaf.model.definition.names)
    return tuple(dict.fromkeys(every))


def _fixed_in(diagram: Block) -> dict[str, Any]:
    return {name: value for leaf in diagram.leaves for name, value in leaf.model.fixed.items()}


def _typed(diagram: Block, values: Mapping[str, Any]) -> Block:
    """The diagram with each block read for the types of these values."""
    numbers = {name: as_number(name, value) for name, value in values.items()}
    slots = {name: None if x is None else slot_of(x) for name, x in numbers.items()}

    def is_stale(leaf: bl.Leaf) -> bool:
        own, fixed = leaf.model.slots, leaf.model.fixed
        is_changed = any(name in values and values[name] is not x for name, x in fixed.items())
        return is_changed or any(slots.get(name, slot) != slot for name, slot in own.items())

    if not any(map(is_stale, diagram.leaves)):
        return diagram
    return diagram.mapped(lambda leaf: retyped(leaf, values) if is_stale(leaf) else leaf)


def _made(diagram: Block, values: Mapping[str, Any]) -> Transfer:
    diagram = _typed(diagram, values)
    free = [name for name in slots_of(diagram) if name in values]
    return Transfer(diagram, {name: as_number(name, values[name]) for name in free})


def _connected(connect: Callable[[Block, Block], Block], first: Any, second: Any) -> Transfer:
    a, b = as_transfer(first), as_transfer(second)
    return _made(connect(a._diagram, b._diagram), _joined([a.params, b.params]))


def _joined(tables: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """Equal names are one parameter. Traced values that differ make it NaN."""
    values: dict[str, Any] = {}
    for name, value in (item for table in tables for item in table.items()):
        known = values.setdefault(name, value)
        if known is value:
            continue
        if is_traced((known, value)) and np.shape(known) == np.shape(value):
            values[name] = jnp.where(known == value, known if is_traced(known) else value, jnp.nan)
        elif is_traced((known, value)) or not np.array_equal(known, value):
            raise TdsError(
                f"The parameter {name} is {known!s:.40} in one block and {value!s:.40} in another, "
                f"but equal names are one parameter. Rename one, or set both with .at({name}=...)."
            )
    return values


def _is_bare_delay(block: Transfer) -> bool:
    diagram = read(block).diagram
    return isinstance(diagram, bl.Leaf) and diagram.formula.is_bare_delay
