"""The values of a diagram at a point s, in JAX."""

from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.algebra.expression import NotQuasiPolynomial
from tdsjax.model.algebra.program import Program
from tdsjax.model.algebra.terms import Key
from tdsjax.model.diagrams import blocks as bl
from tdsjax.model.diagrams.blocks import Block
from tdsjax.model.diagrams.minors import Minors, is_small
from tdsjax.model.factoring.factors import Factor, Leaf, Product, Sum, nodes_in
from tdsjax.model.kernels import kernel_value


def values_of(products: Sequence[Product], s: Any, inputs: Sequence[Any]) -> list[jax.Array]:
    nodes = nodes_in(products)
    numbers = dict(zip(nodes, Program(nodes)(inputs), strict=True))

    @cache
    def weight(key: Key) -> Any:
        parts = [kernel_value(jax.tree.map(numbers.get, kernel), s) for kernel in key.kernels]
        parts += [jnp.exp(-s * numbers[key.delay.node()])] if key.delay.parts else []
        return reduce(jnp.multiply, parts, s**key.power)

    @cache
    def of_factor(factor: Factor) -> Any:
        if isinstance(factor, Sum):
            return sum(map(of_product, factor.products))
        assert isinstance(factor, Leaf)
        return sum(numbers[coef] * weight(key) for key, coef in factor.coefs.items())

    def of_product(product: Product) -> jax.Array:
        parts = (of_factor(factor) ** power for factor, power in product.powers.items())
        return reduce(jnp.multiply, parts, numbers[product.gain] * weight(Key(delay=product.delay)))

    return list(map(of_product, products))


class Responses(NamedTuple):
    """Block by block, so any function will do."""

    minors: Minors
    inputs_of: Callable[[bl.Leaf], list[Any]]
    s: jax.Array
    inputs: Sequence[Any]

    def of(self, block: Block) -> jax.Array:
        match block:
            case bl.Leaf():
                whole, n = self._written(block), block.order
                rest = whole[n:, n:]
                if n:
                    rest += whole[n:, :n] @ _solved(whole[:n, :n], whole[:n, n:])
                return rest[np.ix_(block.rows, block.columns)]
            case bl.Series():
                return self.of(block.outer) @ self.of(block.inner)
            case bl.Parallel():
                return reduce(jnp.add, map(self.of, block.terms))
            case bl.Loop():
                forward = self.of(block.forward)
                return _solved(self._return_difference(block, forward), forward)
            case bl.Inverse():
                return _solved(self.of(block.whole), jnp.eye(block.shape[0]))
            case bl.Selection():
                return self.of(block.whole)[np.ix_(block.rows, block.columns)]
            case bl.Copies():
                return self.of(block.each) * np.eye(block.shape[0])
        assert isinstance(block, bl.Table)
        return jnp.concatenate(list(map(self.of, block.entries))).reshape(block.shape)

    def characteristic(self, block: Block, is_looped: bool = False) -> jax.Array:
        """A function whose zeros are the modes.

        The poles of a block that is no quotient are not known. In a loop they are moved, and the
        return difference shows where to; outside one they are the zeros of the reciprocal.
        """
        if is_small(block):
            try:
                return values_of([self.minors(block)], self.s, self.inputs)[0]
            except NotQuasiPolynomial:
                pass
        own: Any = 1.0
        match block:
            case bl.Table(minimal=Block() as minimal):
                return self.characteristic(minimal)
            case bl.Leaf(order=0) | bl.Table():
                mixture = np.cos(1 + np.arange(np.prod(block.shape)) ** 2)  # so that none cancels
                return (
                    jnp.ones_like(self.s) if is_looped else 1 / (mixture @ self.of(block).ravel())
                )
            case bl.Leaf():
                return _determinant(self._written(block)[: block.order, : block.order])
            case bl.Copies():
                return self.characteristic(block.each, is_looped) ** block.shape[0]
            case bl.Loop():
                own = _determinant(self._return_difference(block, self.of(block.forward)))
            case bl.Inverse():
                own = _determinant(self.of(block.whole))
        is_looped |= isinstance(block, bl.Loop | bl.Inverse)
        return reduce(jnp.multiply, (self.characteristic(x, is_looped) for x in block.parts), own)

    def _written(self, leaf: bl.Leaf) -> jax.Array:
        return leaf.formula.function(self.s, *self.inputs_of(leaf))

    def _return_difference(self, loop: bl.Loop, forward: jax.Array) -> jax.Array:
        return jnp.eye(loop.shape[0]) - loop.sign * forward @ self.of(loop.back)


def _solved(matrix: jax.Array, right: jax.Array) -> jax.Array:
    return right / matrix if len(matrix) == 1 else jnp.linalg.solve(matrix, right)


def _determinant(matrix: jax.Array) -> jax.Array:
    return matrix[0, 0] if len(matrix) == 1 else jnp.linalg.det(matrix)
