"""What is known of a diagram for all values of its parameters."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cache, cached_property, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.expression import NotQuasiPolynomial
from tdsjax.model.diagrams import blocks as bl
from tdsjax.model.diagrams.blocks import Block
from tdsjax.model.diagrams.equations import Equations, equations_of
from tdsjax.model.diagrams.minors import Indices, Minors, is_small
from tdsjax.model.diagrams.responses import Responses, values_of
from tdsjax.model.factoring.arrays import Fractions, Value, made_from
from tdsjax.model.factoring.factors import Product
from tdsjax.model.layouts import Expand
from tdsjax.model.reading.values import Known, delays_in
from tdsjax.model.structure import Function, Slot, Structure, TermFunction
from tdsjax.numerics.errors import TdsError

_SHARP_DEGREE = 8


@dataclass(frozen=True)
class _Position:
    """Stands for a tracer that a block closes over."""

    among_inputs: int


def reading_of(diagram: Block) -> "Reading":
    captured, tree = jax.tree.flatten(diagram)
    return _reading(tree, tuple(Slot(np.shape(x), jnp.result_type(x).type) for x in captured))


@lru_cache(maxsize=64)
def _reading(tree: Any, captured: tuple[Slot, ...], zeros: frozenset = frozenset()) -> "Reading":
    return Reading(tree, captured, zeros)


def slots_of(diagram: Block) -> dict[str, Slot]:
    return {name: slot for leaf in diagram.leaves for name, slot in leaf.model.slots.items()}


class Reading:
    """Its inputs are the parameters in `slots`, then the tracers that the blocks close over.

    Those at the positions `zeros` are taken to be zero.
    """

    def __init__(self, tree: Any, captured: tuple[Slot, ...], zeros: frozenset[int]) -> None:
        self._tree, self._captured = tree, captured
        self.slots: Mapping[str, Slot] = slots_of(jax.tree.unflatten(tree, captured))
        places = [_Position(len(self.slots) + at) for at in range(len(captured))]
        self.diagram: Block = jax.tree.unflatten(tree, places)
        self._nodes = [
            ex.zeros(slot.shape) if at in zeros else ex.parameter(at, *slot)
            for at, slot in enumerate([*self.slots.values(), *captured])
        ]
        self._known: Callable[[bl.Leaf], Known] = cache(
            lambda leaf: leaf.formula.value(self._inputs_of(leaf, self._nodes))
        )
        self.minors = Minors(self._value_of)
        self.is_small = is_small(self.diagram)
        self.structure = cache(self._structure)
        self.response = _DiagramFunction(self, "response", self._response)

    def minor(self, rows: Indices = (), columns: Indices = ()) -> Product:
        """chi det T[rows, columns], where chi is the characteristic function."""
        return self.minors(self.diagram, tuple(rows), tuple(columns))

    def with_zeros(self, zeros: frozenset[int]) -> "Reading":
        """The reading in which the inputs at these positions are zero."""
        return _reading(self._tree, self._captured, zeros)

    @cached_property
    def equations(self) -> Equations:
        return equations_of(self.diagram, self.minors)

    def _inputs_of(self, leaf: bl.Leaf, inputs: Sequence[Any]) -> list[Any]:
        places = [list(self.slots).index(name) for name in leaf.model.slots]
        return [inputs[at] for at in (*places, *(x.among_inputs for x in leaf.captured))]

    def _value_of(self, leaf: bl.Leaf) -> Value:
        if not isinstance(value := self._known(leaf), Value):
            raise NotQuasiPolynomial
        return value

    def _responses(self, s: Any, inputs: Sequence[Any]) -> Responses:
        return Responses(self.minors, lambda leaf: self._inputs_of(leaf, inputs), s, inputs)

    def _response(self, s: Any, inputs: Sequence[Any]) -> jax.Array:
        """From the minors if it can, which are finite at a pole that a loop has moved."""
        shape = self.diagram.shape
        with suppress(NotQuasiPolynomial):
            if self.is_small:
                entries = [
                    self.minor((i,), (j,)) * self.minor() ** -1 for i, j in np.ndindex(shape)
                ]
                return jnp.array(values_of(entries, s, inputs)).reshape(shape)
        return self._responses(s, inputs).of(self.diagram)

    def _structure(self, rows: Indices = (), columns: Indices = ()) -> Structure:
        """That of a minor, in the first form that can be certified and charted by tiles."""

        def sampled(s: Any, inputs: Sequence[Any]) -> jax.Array:
            responses = self._responses(s, inputs)
            own = responses.characteristic(self.diagram, is_looped=bool(rows))
            if not rows:
                return own
            return own * jnp.linalg.det(responses.of(self.diagram)[np.ix_(rows, columns)])

        leaves = [self._known(leaf) for leaf in self.diagram.leaves]
        is_real = all(getattr(value, "is_real", False) for value in leaves)
        written = sorted(delays_in(leaves), key=lambda node: node.digest)
        function = _DiagramFunction(self, f"minor {rows} {columns}", sampled)

        @cache
        def as_matrix() -> Structure | None:
            with suppress(NotQuasiPolynomial):
                if isinstance(matrix := self._bordered(rows, columns), tm.Terms):
                    own, label = TermFunction(matrix).__call__, f"matrix {rows} {columns}"
                    function = _DiagramFunction(self, label, lambda s, x: own(s, *x))
                    result = Structure(function, matrix, is_real, written=written)
                    assert result.layouts
                    result.layouts.poles = matrix.shape[0]
                    return self._switchable(result, rows, columns)
            return None

        scalar = None
        with suppress(NotQuasiPolynomial):
            if self.is_small:
                minor = self.minor(rows, columns)
                divisors = Fractions((), (), frozenset(self.minors.divisors))
                value = made_from([divisors], (), [(minor,)])
                scalar = Structure(function, value, is_real, written=written)
                assert scalar.layouts
                scalar.layouts.poles, scalar.as_matrix = minor.degree, as_matrix
                has_channels = any(min(block.shape) > 1 for block in self.diagram.walk())
                # A long sum with no product to fall back on would blur close roots.
                is_short = scalar.layouts.usual is Expand.ALL and (
                    minor.degree <= _SHARP_DEGREE or scalar.layouts.kept is Expand.NOTHING
                )
                if scalar.layout() and (is_short or not has_channels):
                    return self._switchable(scalar, rows, columns)
        if (matrix := as_matrix()) and (matrix.layout() or not (scalar and scalar.layout())):
            return matrix
        return scalar or Structure(function, None, is_real, written=written)

    def _bordered(self, rows: Indices, columns: Indices) -> tm.Value:
        M, B, C, D = self.equations
        if not rows:
            return M
        parts = [M, B, C, tm.negative(D)]
        m, b, c, d = ex.positions([part.shape for part in parts])
        index = np.block([[m, b[:, columns]], [c[rows, :], d[np.ix_(rows, columns)]]])
        return tm.gather(parts, index)

    def _switchable(self, structure: Structure, rows: Indices, columns: Indices) -> Structure:
        """A term of one block whose gain is zero, as ki in kp + ki / s, has no pole."""

        def with_zeros(zeros: frozenset[int]) -> Structure:
            return self.with_zeros(zeros).structure(rows, columns)

        structure.with_zeros = with_zeros
        return structure


class _DiagramFunction(Function):
    def __init__(
        self, reading: Reading, label: str, values: Callable[[Any, Sequence[Any]], jax.Array]
    ) -> None:
        self.source, self._label, self._values = reading, label, values
        self._diagram = reading.diagram

    def __call__(self, s: Any, *inputs: Any) -> jax.Array:
        return self._values(jnp.asarray(s, complex), inputs)

    def content(self) -> Iterator[bytes]:
        yield self._label.encode()
        for block in self._diagram.walk():
            own: Any = block
            if isinstance(block, bl.Leaf):
                yield block.formula.function.digest + repr([*block.model.slots]).encode()
            names = [x.name for x in fields(own) if x.metadata and x.name != "model"]
            described = type(block).__name__, len(block.parts), [getattr(block, x) for x in names]
            yield repr(described).encode()


def named(error: TdsError, diagram: Block) -> TdsError:
    return TdsError(f"In the block {diagram.description}: {error}")
