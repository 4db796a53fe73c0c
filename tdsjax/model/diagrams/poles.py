"""The modes of a block that is given by its entries: the poles of those, each as often as needed.

That is the pole's McMillan degree, the greatest order that it has in any minor (Kailath, 1980,
section 6.5). A singularity that is removable for all values of the parameters is no pole.
"""

from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.expression import NotQuasiPolynomial
from tdsjax.model.algebra.first_order import rank_of
from tdsjax.model.algebra.terms import Key
from tdsjax.model.factoring import factors as fa
from tdsjax.model.factoring.cancelling import polynomial_roots, real_factors, zeros_of
from tdsjax.model.factoring.deflating import deflated
from tdsjax.model.factoring.factors import Factor, Product
from tdsjax.model.factoring.series import Trials

_SAME_POLE = 1e-11  # relative: computed roots of two polynomials that share a factor agree so far
_NEGLIGIBLE = 1e-11  # of a block's size near a pole: the noise of the sums in `_local_degree`
_CIRCLE = np.exp(2j * np.pi * (np.arange(24) + 0.5) / 24)


def poles_of(entry: Product, divisors: Iterable[Factor]) -> Product:
    """A product whose zeros are the poles of a scalar."""
    if not entry.denominator.powers:
        return Product()
    if all(f.is_polynomial and f.degree == 1 for f in entry.powers) and not entry.numerator.powers:
        return entry.denominator
    return Product(powers=zeros_of(Product(powers=entry.powers) ** -1, divisors).powers)


def with_common_factors(products: Sequence[Product]) -> list[Product]:
    """The same quotients, written so that a root which two of them share is the same factor."""
    products = _with_linear_factors(fa.aligned(products))
    below = {factor for product in products for factor in product.denominator.powers}
    fixed = [f for f in {f: 0 for x in products for f in x.powers} if _is_fixed_polynomial(f)]
    if len(fixed) < 2 or all(factor.degree == 1 for factor in fixed):
        return products
    trials = Trials()
    roots = [polynomial_roots(trials, factor)[:, 0] for factor in fixed]
    every, owner = np.concatenate(roots), np.repeat(np.arange(len(fixed)), list(map(len, roots)))
    is_same = np.abs(every[:, None] - every) <= _SAME_POLE * np.abs(every)
    is_pole = np.array([fixed[at] in below for at in owner])
    is_shared = (is_same & (owner[:, None] != owner) & (is_pole[:, None] | is_pole)).any(axis=1)
    every = every[is_same.argmax(axis=1)]
    split: dict[Factor, Product] = {}
    for at in np.unique(owner[is_shared]):
        coefs = fixed[at].coefs  # type: ignore[attr-defined]
        leading = coefs[max(coefs, key=lambda key: key.power)]
        split[fixed[at]] = Product(leading) * real_factors(every[owner == at], fixed[at].is_real)
    return _rewritten(products, split)


def _with_linear_factors(products: list[Product]) -> list[Product]:
    """A denominator that was multiplied out is divided by each s - a(p) that another one shows."""
    below = dict.fromkeys(f for x in products for f in x.denominator.powers)
    leaves = [f for f in below if isinstance(f, fa.Leaf) and f.is_polynomial and f.inputs]
    trials = Trials()

    def is_root(product: Product, root: ex.Node) -> bool:
        return bool(trials.series(product, trials.value(root)).order.all())

    for line in (f for f in below if isinstance(f, fa.Leaf) and f.is_polynomial and f != fa.S):
        if line.degree == 1:
            root, slope = -line.coefs[Key(0)] / line.coefs[Key(1)], line.coefs[Key(1)]
            monic = Product(ex.ONE / slope) * fa.raised(line)
            for leaf in (f for f in leaves if f.degree > 1 and is_root(fa.raised(f), root)):
                split: dict[Factor, Product] = {
                    leaf: monic * deflated(fa.raised(leaf), root, is_root)
                }
                return _with_linear_factors(_rewritten(products, split))
    return products


def _rewritten(products: Sequence[Product], split: dict[Factor, Product]) -> list[Product]:
    def rewritten(product: Product) -> Product:
        parts = (split.get(f, fa.raised(f)) ** n for f, n in product.powers.items())
        return reduce(Product.__mul__, parts, Product(product.gain, product.delay))

    return fa.aligned(list(map(rewritten, products)))


def _is_fixed_polynomial(factor: Factor) -> bool:
    is_polynomial = isinstance(factor, fa.Leaf) and factor.is_polynomial and factor != fa.S
    return is_polynomial and not factor.inputs  # type: ignore[attr-defined]


def orders_of(poles: np.ndarray) -> dict[Factor, np.ndarray]:
    """For a matrix of products: the power of each factor in each entry."""
    factors = dict.fromkeys(factor for product in poles.flat for factor in product.powers)
    return {f: np.vectorize(lambda x, f=f: x.powers.get(f, 0))(poles) for f in factors}


def shared_poles(entries: np.ndarray, poles: np.ndarray) -> Product:
    """The modes of a matrix, from its entries and the poles of each."""
    from scipy.optimize import linear_sum_assignment

    if poles.size == 1:
        return poles.item()
    result, table = Product(), orders_of(poles)
    for factor, orders in table.items():
        if orders.min() < 0:
            raise NotQuasiPolynomial
        # No term of a minor holds two entries of one row or column.
        degree = orders[linear_sum_assignment(orders, maximize=True)].sum()
        is_crowded = (orders > 0).sum() > 3 and degree > orders.max()
        if is_crowded and factor.is_polynomial:  # terms of a minor may cancel
            degree = min(degree, _local_degree(entries, factor, orders, table))
        result *= fa.raised(factor, int(degree))
    return result


def _local_degree(
    entries: np.ndarray, factor: Factor, orders: np.ndarray, others: Iterable[Factor]
) -> int:
    """The rank of the Hankel matrix of the principal part, at the worst root and trial value."""
    trials = Trials()
    products = list(entries[orders > 0])

    def roots_of(factor: Factor) -> np.ndarray:
        return trials.value(ex.ZERO)[None] if factor == fa.S else polynomial_roots(trials, factor)

    roots = roots_of(factor)
    every = np.concatenate([roots_of(other) for other in others if other.is_polynomial])
    gaps = np.abs(roots[:, None] - every)
    is_same = gaps <= _SAME_POLE * np.abs(roots[:, None])
    repeats = int((np.abs(roots[:, None] - roots) <= _SAME_POLE * np.abs(roots)).sum(1).max())
    longest = np.max([trials.longest_delay(product) for product in products], axis=0)
    radii = 0.2 * np.minimum(np.where(is_same, np.inf, gaps).min(axis=1), 1 / longest)
    points = roots + radii * _CIRCLE[:, None, None]
    # Far from the axis exponentials differ by more than floats can span, and keep no relation.
    held = np.where(np.abs(roots.real) * longest > 8, (0.37 + 0.93j) / longest, points)
    length = int(orders.max()) * repeats
    weights = _CIRCLE ** np.arange(1, length + 1)[:, None] / len(_CIRCLE)
    principal = np.zeros((2 * length, *roots.shape, *entries.shape), complex)
    for (row, column), product in zip(np.argwhere(orders > 0), products, strict=True):
        above, below = (
            trials.series(x, points, frozen=held) for x in (product.numerator, product.denominator)
        )
        with np.errstate(all="ignore"):
            values = above.coefs[0] / below.coefs[0] * np.exp(above.log - below.log)
        principal[:length, ..., row, column] = np.tensordot(weights, values, 1)
    is_lost = np.abs(principal) <= _NEGLIGIBLE * np.abs(principal).max(axis=0)
    principal = np.where(is_lost, 0, principal)
    hankel = np.block([[principal[i + j] for j in range(length)] for i in range(length)])
    matrices = hankel.reshape(-1, *hankel.shape[-2:])
    ranks = [rank_of(x, _NEGLIGIBLE) for x in matrices if np.isfinite(x).all()]
    return -(-max(ranks, default=orders.sum() * repeats) // repeats)
