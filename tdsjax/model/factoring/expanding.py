"""A product multiplied out into terms, with a bound on the rounding that this adds."""

from collections.abc import Callable
from functools import cache, reduce

import numpy as np

from tdsjax.bounds.coefficients import product_error, sum_error
from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial
from tdsjax.model.algebra.program import is_smooth, probe
from tdsjax.model.algebra.terms import Key, Terms
from tdsjax.model.factoring.factors import Factor, Leaf, Product, Sum, factors_in, plain_terms

_PROBE_DECADES = (0.5, 0.5, 0.5, 3, 3, 6, 6, 12)
_RADII = 10.0 ** np.arange(-6, 7, 2)
_MOST_UNBOUNDED = 1e-12  # relative error: a few hundred times what evaluating the terms adds


def expanded(product: Product, most_terms: int = tm.MAX_PRODUCTS, leading: bool = False) -> Terms:
    """All terms, or only those of the highest power of s that the factors can reach.

    The rounding of a coefficient is its relative error (lemmas 8.12 and 8.13) times the same sum
    of products taken in moduli. One that is no larger than that at all trial values is left out.
    """
    if product.denominator.powers:
        raise NotQuasiPolynomial
    inherits = any(isinstance(f, Leaf) and f.rounding for f in factors_in([product]))
    if product.is_plain and not leading and not inherits:
        return Terms((), tm.coefs_of(plain_terms(product)), None)
    (coefs, error), (sizes, _) = (
        _multiplied_out(product, size, most_terms, leading) for size in (lambda x: x, ex.modulus)
    )
    rounding = {key: ex.constant(error) * size for key, size in sizes.items()}
    if inherits and not leading:
        most, _ = _multiplied_out(product, ex.modulus, most_terms, leading, is_widened=True)
        rounding = {key: ex.constant(1 + 3 * error) * x - sizes[key] for key, x in most.items()}
    samples = probe([*coefs.values(), *(rounding[key] for key in coefs)], _PROBE_DECADES)
    values, errors = np.abs(np.reshape(samples, (2, len(coefs), len(_PROBE_DECADES))))
    is_noise = ((values <= errors) & (errors < np.inf)).all(axis=1)
    pairs = zip(coefs.items(), is_noise, strict=True)
    return Terms((), {k: x for (k, x), noise in pairs if not (noise and is_smooth(x))}, rounding)


def is_harmless(product: Product) -> bool:
    """Whether the terms can do without their rounding, because their sums hardly cancel.

    Trial values decide: at one of them, the rounding must be small beside the terms at every |s|.
    """
    terms = expanded(product)
    if not terms.rounding or not terms.coefs:
        return True
    nodes = [table[key] for table in (terms.coefs, terms.rounding) for key in terms.coefs]
    samples = np.abs(probe(nodes, _PROBE_DECADES)).reshape(2, len(terms.coefs), -1)
    with np.errstate(all="ignore"):
        values, errors = _RADII[:, None] ** [key.power for key in terms.coefs] @ samples
    return not (errors > _MOST_UNBOUNDED * values).any(axis=0).all()


def _multiplied_out(
    whole: Product,
    taken: Callable[[Node], Node],
    most_terms: int,
    leading: bool,
    is_widened: bool = False,
) -> tuple[dict[Key, Node], float]:
    """The terms with each number `taken`, and the relative error of any of them.

    If `is_widened`, each leaf's own rounding is added to its numbers.
    """

    def checked(value: tm.Value, degree: int) -> tm.Value:
        terms = tm.coefs_of(value).items()
        if leading:
            terms = {k: x for k, x in terms if k.power == degree and not k.kernels}.items()
        if len(terms) > most_terms:
            raise NotQuasiPolynomial
        return tm.collect((), terms)

    @cache
    def of_factor(factor: Factor) -> tuple[tm.Value, float]:
        if isinstance(factor, Leaf):
            own = [(key, taken(coef)) for key, coef in factor.coefs.items()]
            terms = tm.collect((), [*own, *(factor.rounding.items() if is_widened else ())])
            return checked(terms, factor.degree), 0.0
        assert isinstance(factor, Sum)
        values, errors = zip(*map(of_product, factor.products), strict=True)
        return checked(reduce(tm.add, values), factor.degree), sum_error(errors)

    def of_product(product: Product) -> tuple[tm.Value, float]:
        value: tm.Value = ex.ONE
        error, degree = 0.0, 0
        for factor, power in product.powers.items():
            terms, own = of_factor(factor)
            for _ in range(power):
                degree += factor.degree
                value = checked(tm.multiply(value, terms), degree)
                error = product_error(error, own, len(tm.coefs_of(terms)))
        scale = tm.collect((), [(Key(delay=product.delay), taken(product.gain))])
        return tm.multiply(value, scale), product_error(error, 0.0, 1)

    value, error = of_product(whole)
    return tm.coefs_of(value), error
