"""A product multiplied out into terms, with a bound on the rounding that this adds."""

from collections.abc import Callable
from functools import cache, reduce

import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial
from tdsjax.model.algebra.program import is_smooth, probe
from tdsjax.model.algebra.terms import Key, Terms
from tdsjax.model.factoring.factors import Factor, Leaf, Product, Sum, plain_terms
from tdsjax.numerics.elementary import EPSILON

_PROBE_DECADES = (0.5, 0.5, 0.5, 3, 3, 6, 6, 12)


def expanded(product: Product, most_terms: int = tm.MAX_PRODUCTS, leading: bool = False) -> Terms:
    """All terms, or only those of the highest power of s that the factors can reach.

    A coefficient that went through n roundings is within n EPSILON of the same sum of products
    taken in moduli (Higham 2002, section 3.1). One that is no larger than that for all
    parameters is taken to vanish.
    """
    if product.denominator.powers:
        raise NotQuasiPolynomial
    if product.is_plain and not leading:
        return Terms((), tm.coefs_of(plain_terms(product)), None)
    (coefs, roundings), (sizes, _) = (
        _multiplied_out(product, size, most_terms, leading) for size in (lambda x: x, ex.modulus)
    )
    rounding = {key: ex.constant(roundings * EPSILON) * size for key, size in sizes.items()}
    samples = probe([*coefs.values(), *(rounding[key] for key in coefs)], _PROBE_DECADES)
    values, errors = np.abs(np.reshape(samples, (2, len(coefs), len(_PROBE_DECADES))))
    is_noise = ((values <= errors) & (errors < np.inf)).all(axis=1)
    pairs = zip(coefs.items(), is_noise, strict=True)
    return Terms((), {k: x for (k, x), noise in pairs if not (noise and is_smooth(x))}, rounding)


def _multiplied_out(
    whole: Product, taken: Callable[[Node], Node], most_terms: int, leading: bool
) -> tuple[dict[Key, Node], int]:
    """The terms with each number `taken`, and the most roundings that any of them has had."""

    def checked(value: tm.Value, degree: int) -> tm.Value:
        terms = tm.coefs_of(value).items()
        if leading:
            terms = {k: x for k, x in terms if k.power == degree and not k.kernels}.items()
        if len(terms) > most_terms:
            raise NotQuasiPolynomial
        return tm.collect((), terms)

    @cache
    def of_factor(factor: Factor) -> tuple[tm.Value, int]:
        if isinstance(factor, Leaf):
            terms = tm.collect((), [(key, taken(coef)) for key, coef in factor.coefs.items()])
            return checked(terms, factor.degree), 0
        assert isinstance(factor, Sum)
        values, counts = zip(*map(of_product, factor.products), strict=True)
        return checked(reduce(tm.add, values), factor.degree), max(counts) + len(values)

    def of_product(product: Product) -> tuple[tm.Value, int]:
        value: tm.Value = ex.ONE
        roundings = degree = 0
        for factor, power in product.powers.items():
            terms, count = of_factor(factor)
            for _ in range(power):
                degree, roundings = (
                    degree + factor.degree,
                    roundings + count + len(tm.coefs_of(terms)),
                )
                value = checked(tm.multiply(value, terms), degree)
        scale = tm.collect((), [(Key(delay=product.delay), taken(product.gain))])
        return tm.multiply(value, scale), roundings + 1

    value, roundings = of_product(whole)
    return tm.coefs_of(value), roundings
