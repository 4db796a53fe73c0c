"""The numerical forms of a characteristic function: plain arrays that the algorithms work on.

Algorithms are compiled for the shape of a form, so systems of one shape share their kernels.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.numerics.errors import is_traced

Array = jax.Array | np.ndarray


def _static(default: Any) -> Any:
    return field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Window:
    """The entire factor (1 - exp(-z)) / z, where z = width * (s + shift) and width >= 0."""

    width: Array
    shift: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lag:
    """The factor (rate / (s + rate)) ** order, singular at s = -rate."""

    rate: Array
    order: Array


Kernel = Window | Lag


class Form:
    """A pytree of the numbers of one characteristic function. Its evaluator gives them meaning."""

    shared: ClassVar[tuple[str, ...]] = ()
    """The fields that are the same at all nodes of a chart, and so are not copied for each."""

    @property
    def is_real(self) -> bool:
        """Whether the roots come in conjugate pairs."""
        return not any(map(np.iscomplexobj, jax.tree.leaves(self)))

    @property
    def differences(self) -> tuple["QuasiPolynomial", ...]:
        """Forms whose highest power of s, taken together, has the same chains of roots."""
        return ()

    @property
    def neutral(self) -> bool:
        return bool(self.differences)

    @property
    def durations(self) -> Array:
        """Its delays and the like, along the last axis. Each is an entry, and none is negative."""
        return np.zeros(0)

    @property
    def numbers(self) -> tuple[Any, Any, tuple]:
        """Coefficients, delays and kernels, as they are checked."""
        return jax.tree.leaves(self), self.durations, ()

    def with_rounding_of(self, other: Any) -> "Form":
        """With another's bounds on the rounding of its entries, if it carries any."""
        return self


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class QuasiPolynomial(Form):
    """D(s) = sum_j sum_k coefs[j, k] s^k exp(-s delays[j]) prod(kernels[j]).

    Row 0 has delay 0 and no kernel. Other rows may come in any order, and may meet a delay of
    zero, or each other, at some values of the parameters.

    Attributes:
        coefs: Shape (J, K) or (J, K, n, n). The dtype is complex only if a coefficient can be.
        delays: Shape (J,).
        kernels: Empty, or a tuple of distributed-delay factors for each row.
        neutral: Whether a delayed term can have the highest power of s.
        ties: For a neutral form, the integers with delays[j] = sum_a ties[j][a] * base[a], where
            the base delays vary independently of each other. Empty for a retarded form, and for a
            row without the highest power.
        rounding: Where a product or a determinant was multiplied out, a bound on the error that
            this left in each coefficient.
        algebraic: If not zero, D = [[s I + P, Q], [R, W]] with no power of s in a block, and this
            is the size of W. It is then W that is neutral or not, and whose delays have ties.
    """

    coefs: Array
    delays: Array
    kernels: tuple[tuple[Kernel, ...], ...] = ()
    neutral: bool = _static(False)
    ties: tuple[tuple[int, ...], ...] = _static(())
    rounding: Array | None = None
    algebraic: int = _static(0)

    @property
    def rows(self) -> "QuasiPolynomial":
        """Its numbers, which for a `Factored` form are not a plain sum."""
        return self

    def with_rows(self, rows: "QuasiPolynomial") -> "QuasiPolynomial":
        return rows

    @property
    def differences(self) -> tuple["QuasiPolynomial", ...]:
        return (self.difference,) if self.neutral else ()

    @property
    def difference(self) -> "QuasiPolynomial":
        """Itself, or its algebraic block: what decides where its chains are."""
        if not self.algebraic:
            return self
        at = slice(-self.algebraic, None) if self.algebraic > 1 else -1
        coefs, rounding = jax.tree.map(lambda x: x[..., :1, at, at], (self.coefs, self.rounding))
        return replace(self, coefs=coefs, rounding=rounding, algebraic=0)

    def with_difference(self, part: "QuasiPolynomial") -> "QuasiPolynomial":
        """The same function, given its `difference` arranged in other rows, or in more."""
        if not self.algebraic:
            return part
        added, size = [(0, len(part.delays) - len(self.delays)), *[(0, 0)] * 3], self.algebraic
        coefs, rounding = jax.tree.map(lambda x: jnp.pad(x, added), (self.coefs, self.rounding))
        coefs = coefs.at[:, 0, -size:, -size:].set(part.coefs.reshape(-1, size, size))
        return replace(part, coefs=coefs, rounding=rounding, algebraic=size)

    @property
    def lead(self) -> Array:
        """The undelayed coefficient of the highest power of s, column by column."""
        return lead_of(self.coefs[0], self.algebraic)

    @property
    def durations(self) -> Array:
        widths = [
            jnp.asarray(k.width)[..., None]
            for row in self.kernels
            for k in row
            if isinstance(k, Window)
        ]
        return jnp.concatenate([self.delays, *widths], axis=-1) if widths else self.delays

    @property
    def numbers(self) -> tuple[Any, Any, tuple]:
        return self.coefs, self.delays, self.kernels

    def with_rounding_of(self, other: Any) -> "QuasiPolynomial":
        return replace(self, rounding=other.rounding)

    @property
    def is_matrix(self) -> bool:
        return self.coefs.ndim - self.delays.ndim == 3

    @property
    def is_real(self) -> bool:
        return not np.issubdtype(self.coefs.dtype, np.complexfloating)


def lead_of(powers: Any, algebraic: int) -> Any:
    """Of the coefficients of one row: the last, but the first in the algebraic columns."""
    if not algebraic:
        return powers[-1]
    xp = powers.__array_namespace__()
    return xp.concatenate([powers[-1, :, :-algebraic], powers[0, :, -algebraic:]], axis=1)


class Placing(NamedTuple):
    """The row and the power of s of each block of a `Separated` form; and its type."""

    rows: tuple[int, ...]
    powers: tuple[int, ...]
    neutral: bool
    ties: tuple[tuple[int, ...], ...]
    algebraic: int = 0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Separated(Form):
    """D(s) = sum_t gains[t] matrices[t] s^powers[t] exp(-s delays[rows[t]]), for one chart.

    All its nodes have the same matrices. ``rounding`` bounds the errors of their entries.
    """

    gains: Array
    delays: Array
    matrices: Array
    rounding: Array | None
    placing: Placing = field(metadata={"static": True})

    shared = ("matrices", "rounding")

    @property
    def rows(self) -> QuasiPolynomial:
        """The same function, with the blocks of each row and power added up."""
        rows, powers, neutral, ties, algebraic = self.placing
        places = np.zeros((self.delays.shape[-1], max(powers) + 1, len(rows)))
        places[rows, powers, np.arange(len(rows))] = 1
        xp = jnp if is_traced(self) else np
        blocks = self.gains[..., None, None] * self.matrices
        coefs = xp.einsum("jkt,...tab->...jkab", places, blocks)
        return QuasiPolynomial(coefs, self.delays, (), neutral, ties, None, algebraic)

    @property
    def differences(self) -> tuple[QuasiPolynomial, ...]:
        return self.rows.differences

    @property
    def durations(self) -> Array:
        return self.delays

    @property
    def numbers(self) -> tuple[Any, Any, tuple]:
        return (self.gains, self.matrices), self.delays, ()


class Wiring(NamedTuple):
    """How a `Factored` form is computed. Its registers are the rows, then the results of the gates.

    Attributes:
        stages: Equally many gates in each. The gate (a, b, c) computes a * b + c from registers
            of earlier stages.
        factors: The register of each factor of the function.
        powers: That of each factor. One with a negative power divides the others exactly.
        neutral: The places among the factors of those that have a difference part.
    """

    stages: tuple[tuple[tuple[int, int, int], ...], ...]
    factors: tuple[int, ...]
    powers: tuple[int, ...]
    neutral: tuple[int, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Factored(Form):
    """A product of factors, each made of scalar rows by sums and products as it was written.

    Attributes:
        rows: Each row is p(s) exp(-s h) times its kernels. Row 0 is 1 and row 1 is 0.
        differences: For each neutral factor, what multiplies its highest power of s.
    """

    rows: QuasiPolynomial
    differences: tuple[QuasiPolynomial, ...] = ()
    wiring: Wiring = _static(None)

    def with_rows(self, rows: QuasiPolynomial) -> "Factored":
        return replace(self, rows=rows)

    def with_rounding_of(self, other: Any) -> "Factored":
        return self.with_rows(self.rows.with_rounding_of(other.rows))

    @property
    def is_real(self) -> bool:
        return self.rows.is_real

    @property
    def durations(self) -> Array:
        return self.rows.durations

    @property
    def numbers(self) -> tuple[Any, Any, tuple]:
        return self.rows.numbers


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Analytic(Form):
    """Any other function: ``function(s, *arguments)`` is a scalar or a square matrix.

    ``function`` is hashable, closes over no tracer, and stays the same across ``System.at``.
    """

    arguments: tuple[Array, ...]
    function: Callable[..., jax.Array] = field(metadata={"static": True})
    is_real: bool = _static(False)
