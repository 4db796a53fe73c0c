"""Complex arithmetic with the two parts kept in separate arrays, which XLA vectorises best."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


class Zero:
    """A zero that is known while tracing. XLA would not drop a product with 0.0."""

    __array_ufunc__ = None

    def __add__(self, other: Any) -> Any:
        return other

    def __mul__(self, other: Any = None) -> Zero:
        return self

    __radd__ = __add__
    __rmul__ = __truediv__ = __pow__ = __neg__ = __abs__ = __mul__

    def __sub__(self, other: Any) -> Any:
        return -other

    __rsub__ = __add__


NOTHING: Any = Zero()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pair:
    """The complex number re + i im. The other operand may be a Pair or real."""

    re: Any
    im: Any

    __array_ufunc__ = None  # NumPy operands defer to the methods below

    @staticmethod
    def of(z: Any) -> Pair:
        return z if isinstance(z, Pair) else Pair(jnp.real(z), jnp.imag(z))

    def joined(self) -> jax.Array:
        return lax.complex(*jnp.broadcast_arrays(self.re, self.im))

    def __add__(self, other: Any) -> Pair:
        if isinstance(other, Pair):
            return Pair(self.re + other.re, self.im + other.im)
        return Pair(self.re + other, self.im)

    def __mul__(self, other: Any) -> Pair:
        if isinstance(other, Pair):
            return Pair(
                self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re
            )
        return Pair(self.re * other, self.im * other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Pair:
        return Pair(-self.re, -self.im)

    def __sub__(self, other: Any) -> Pair:
        return self + -other

    def __rsub__(self, other: Any) -> Pair:
        return -self + other

    def __truediv__(self, other: Any) -> Pair:
        if isinstance(other, Pair):
            return self * other.conj() / other.norm2()
        return Pair(self.re / other, self.im / other)

    def conj(self) -> Pair:
        return Pair(self.re, -self.im)

    def dot(self, other: Pair) -> jax.Array:
        """The inner product of the two as plane vectors."""
        return self.re * other.re + self.im * other.im

    def norm2(self) -> jax.Array:
        return self.dot(self)

    def __abs__(self) -> jax.Array:
        square: Any = self.norm2()
        return square if square is NOTHING else jnp.sqrt(square)

    def angle(self) -> jax.Array:
        """The argument in (-pi, pi], with -0.0 taken as the upper half-plane."""
        return jnp.where(self.im >= 0, 1.0, -1.0) * jnp.arctan2(jnp.abs(self.im), self.re)

    def sqrt(self) -> Pair:
        """One of the two square roots."""
        large = jnp.sqrt(0.5 * (abs(self) + jnp.abs(self.re)))
        small = 0.5 * self.im / jnp.where(large > 0, large, 1.0)
        return choose(self.re >= 0, Pair(large, small), Pair(small, large))


def choose(condition: Any, first: Any, second: Any) -> Any:
    """``jnp.where`` over two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
