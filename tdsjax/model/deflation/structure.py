"""What is known, for all values of the parameters, of a function that has lost some roots."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, lru_cache, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial
from tdsjax.model.algebra.gains import TooManyGains, split_by_gains
from tdsjax.model.algebra.program import Program
from tdsjax.model.algebra.rounded import Part
from tdsjax.model.algebra.terms import Terms
from tdsjax.model.deflation.cooperation import is_cooperative
from tdsjax.model.deflation.remainder import Remainder
from tdsjax.model.deflation.trials import ROUNDING, is_always_singular, random_values
from tdsjax.model.diagrams.responses import values_of
from tdsjax.model.factoring.arrays import Fractions
from tdsjax.model.limits import values_at
from tdsjax.model.structure import Function, Slot, Structure, TermFunction
from tdsjax.numerics.errors import TdsError

_MOST_GAINS = 16  # of one coefficient; with more, its modes will hardly stay the same


class NoRoot(Exception):
    """The root is not there at all values of the parameters."""


class Deflated(Structure):
    """What is left of `whole` without `roots`. It is only sampled if `remainder` is None."""

    is_deflated = True

    def __init__(self, last: Structure, root: complex, inputs: tuple[Slot, ...]) -> None:
        self.whole: Structure = last.whole if isinstance(last, Deflated) else last
        self.roots: tuple[complex, ...] = (*getattr(last, "roots", ()), root)
        self._inputs, is_pair = inputs, last.is_real and bool(root.imag)
        self.remainder: Remainder | None = _remainder(last, root, is_pair, inputs)
        if isinstance(value := self.remainder.value() if self.remainder else None, Node):
            raise TdsError(f"s = {root:g} is the only root of the system, so nothing is left.")
        function = _Quotient(last.function, (root, root.conjugate())[: 1 + is_pair], value)
        idle = last.layouts.idle if last.layouts else ()
        super().__init__(function, value, last.is_real, idle, last.written)
        self.equilibrium, self._is_matrix = last.equilibrium, bool(value and value.shape)
        if last.with_zeros and last.layouts and self.layouts:
            self.with_zeros, self.layouts.poles = cache(self._with_zeros), last.layouts.poles

    @staticmethod
    @lru_cache(maxsize=32)
    def of(last: Structure, root: complex, inputs: tuple[Slot, ...]) -> "Deflated":
        return Deflated(last, root, inputs)

    def with_values(self, known: Mapping[int, Any], is_swept: bool) -> Structure:
        """Numbers in place of weights may fix a null vector, or let a matrix split into modes."""
        may_gain = not self.layouts or (is_swept and self._is_matrix)
        if not may_gain or (terms := self._written_terms) is None:
            return self
        used = frozenset().union(*(coef.inputs for coef in terms.coefs.values())) & known.keys()
        numbers = tuple((at, ex.constant(known[at])) for at in sorted(used))
        return _with_numbers(self, numbers) if used else self

    def keeps_stability(self, position: int, inputs: Sequence[Any]) -> Any:
        terms = self._written_terms
        return terms is not None and not any(self.roots) and is_cooperative(terms, position, inputs)

    def redone(self, whole: Structure) -> Structure:
        """The same roots, taken from another function."""
        return reduce(lambda last, root: self.of(last, root, self._inputs), self.roots, whole)

    @property
    def _written_terms(self) -> Terms | None:
        value = self.whole.layouts and self.whole.layouts.value
        return value if isinstance(value, Terms) else None

    def _with_zeros(self, zeros: frozenset[int]) -> Structure:
        assert self.whole.with_zeros
        try:
            return self.redone(self.whole.with_zeros(zeros))
        except NoRoot:
            return self  # the root was the pole of a term that is switched off


@lru_cache(maxsize=16)
def _with_numbers(structure: Deflated, numbers: tuple[tuple[int, Node], ...]) -> Structure:
    whole, known = structure.whole, {at: node.data for at, node in numbers}
    assert whole.layouts and isinstance(terms := whole.layouts.value, Terms)
    inputs = [known.get(at) for at in range(max(known) + 1)]

    def filled(coef: Node) -> Node:
        parts = split_by_gains(coef, coef.inputs - known.keys(), _MOST_GAINS)
        arrays = map(ex.constant, Program(list(parts.values()))(inputs))
        return reduce(ex.add, map(ex.multiply, parts, arrays))

    with suppress(TooManyGains, TdsError, NoRoot):  # the general form then names any fault
        value = tm.collect(terms.shape, ((key, filled(x)) for key, x in terms.coefs.items()))
        if isinstance(value, Terms):
            own = Structure(whole.function, value, whole.is_real, whole.layouts.idle, whole.written)
            other = structure.redone(own)
            if other.layouts and not (structure.layouts and other.layouts.value.shape):
                return other
    return structure


def _remainder(
    last: Structure, root: complex, is_pair: bool, inputs: Sequence[Slot]
) -> Remainder | None:
    before = last.remainder if isinstance(last, Deflated) else None
    with suppress(NotQuasiPolynomial):
        before = before or (Remainder.of(last.layouts) if last.layouts else None)
    with suppress(NotQuasiPolynomial):
        if before and (after := before.without(root, is_pair)):
            return after
        if before or not _seems_root(last.function, root, inputs):
            raise NoRoot
    return None


def _seems_root(function: Function, root: complex, inputs: Sequence[Slot]) -> bool:
    """For a function that cannot be read: whether it vanishes beside its values nearby."""
    trials = [
        random_values(x.shape, np.dtype(x.dtype).kind != "c", at) for at, x in enumerate(inputs)
    ]
    points = root + (abs(root) or 1.0) * np.array([0, 0.01 + 0.02j, 0.1 + 0.05j])
    verdicts = []
    for trial in range(trials[0].shape[-1] if trials else 1):
        with jax.ensure_compile_time_eval():
            values = np.asarray(values_at(function, points, [x[..., trial] for x in trials]))
        if np.isfinite(values).all():
            values = values.reshape(len(points), *(values.shape[1:] or (1, 1)))
            verdicts.append(
                is_always_singular(Part(values[:1], ROUNDING * abs(values).max(0)[None]))
            )
    return bool(verdicts) and all(verdicts)


class _Quotient(Function):
    """What the remainder was found to be; failing that, the determinant over its root factors."""

    def __init__(
        self, whole: Function, roots: tuple[complex, ...], value: Terms | Fractions | None
    ) -> None:
        self.source, self._whole, self._roots, self._value = whole.source, whole, roots, value

    def __call__(self, s: Any, *inputs: Any) -> jax.Array:
        s = jnp.asarray(s, complex)
        if isinstance(self._value, Terms):
            return TermFunction(self._value)(s, *inputs)
        if isinstance(self._value, Fractions):
            return values_of(self._value.products(), s, inputs)[0]
        result = self._whole(s, *inputs)
        result = jnp.linalg.det(result) if result.ndim else result
        for root in self._roots:
            result /= s - root
        return result

    def content(self) -> Iterator[bytes]:
        yield self._whole.digest + f"without {self._roots}".encode()
