"""Dividing a product by s - r, where r is one of its roots, so that no singularity is left.

The divided difference [f] = (f(s) - f(r)) / (s - r) obeys [a b] = [a] b + a(r) [b]. That of
exp(-s h) is -h exp(-r h) times a window of width h.
"""

from collections.abc import Callable
from functools import cache, reduce
from typing import Any, cast

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.delays import Delay
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial
from tdsjax.model.algebra.terms import Key
from tdsjax.model.factoring import factors as fa
from tdsjax.model.factoring.factors import Factor, Leaf, Product, Sum
from tdsjax.model.forms import Window


def deflated(whole: Product, root: Node, is_root: Callable[[Product, Node], bool]) -> Product:
    """whole / (s - root), up to an exponential. `is_root` tells which parts vanish there."""

    def decay(delay: Delay) -> Node:
        return ex.elementwise("exp", -root * delay.node())

    def term_at_root(key: Key, coef: Node) -> Node:
        if any(not isinstance(x, Window) or x.shift != -root for x in key.kernels):
            raise NotQuasiPolynomial
        return reduce(ex.multiply, [root] * key.power, coef * decay(key.delay))

    @cache
    def factor_at_root(factor: Factor) -> Node:
        if isinstance(factor, Leaf):
            return reduce(ex.add, (term_at_root(*term) for term in factor.coefs.items()))
        assert isinstance(factor, Sum)
        return reduce(ex.add, map(at_root, factor.products))

    def at_root(product: Product) -> Node:
        if is_root(product, root):
            return ex.ZERO
        values = (factor_at_root(f) for f, power in product.powers.items() for _ in range(power))
        return reduce(ex.multiply, values, product.gain * decay(product.delay))

    def of_term(key: Key, coef: Node) -> list[tuple[Key, Node]]:
        terms: list[tuple[Key, Node]] = []
        for power in reversed(range(key.power)):
            terms, coef = [*terms, (key._replace(power=power), coef)], coef * root
        if key.kernels and not coef.is_zero:
            raise NotQuasiPolynomial
        if key.delay.parts:
            width, shift = cast(Any, (key.delay.node(), -root))
            terms.append((Key(kernels=(Window(width, shift),)), -coef * decay(key.delay) * width))
        return terms

    @cache
    def of_factor(factor: Factor) -> Product:
        if isinstance(factor, Leaf):
            terms = [x for term in factor.coefs.items() for x in of_term(*term)]
            return fa.product_of(tm.collect((), terms))
        assert isinstance(factor, Sum)
        return fa.total(map(of_product, factor.products))

    def of_product(product: Product) -> Product:
        # Polynomials first, so that a window multiplies no power of s. Windows last, where a zero
        # in front of them spares the difference that they do not have.
        factors = [f for f, power in product.powers.items() for _ in range(power)]
        factors.sort(key=lambda f: (f != fa.S, not f.is_polynomial, f.has_kernels))
        delayed = [Leaf({Key(delay=product.delay): ex.ONE})] if product.delay.parts else []
        return Product(product.gain) * of_chain(factors + delayed)

    def joined(factors: list[Factor]) -> Product:
        plain = (fa.product_of(f.terms) if isinstance(f, Leaf) else fa.raised(f) for f in factors)
        return reduce(Product.__mul__, plain, Product())

    def of_chain(factors: list[Factor]) -> Product:
        if len(factors) <= 1:
            return of_factor(factors[0]) if factors else fa.ZERO
        first, second = factors[: len(factors) // 2], factors[len(factors) // 2 :]
        value = at_root(joined(first))
        rest = fa.ZERO if value.is_zero else Product(value) * of_chain(second)
        return fa.total([of_chain(first) * joined(second), rest])

    # At the top, one factor holds the root and the others stay apart.
    vanishing = [factor for factor in whole.powers if is_root(fa.raised(factor), root)]
    if not vanishing:
        raise NotQuasiPolynomial
    factor = min(vanishing, key=lambda f: (not f.is_polynomial, f.has_kernels))
    return whole * fa.raised(factor, -1) * of_factor(factor)
