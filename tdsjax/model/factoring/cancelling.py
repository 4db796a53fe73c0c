"""The zeros of a quotient: those of its numerator, less those that its denominator cancels.

A zero cancels only if it does so for all values of the parameters, which trial values decide.
"""

from collections.abc import Iterable
from itertools import compress
from typing import NamedTuple

import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial
from tdsjax.model.algebra.program import is_smooth
from tdsjax.model.algebra.terms import Key
from tdsjax.model.factoring import factors as fa
from tdsjax.model.factoring.deflating import deflated
from tdsjax.model.factoring.expanding import expanded
from tdsjax.model.factoring.factors import Factor, Leaf, Product
from tdsjax.model.factoring.series import Trials
from tdsjax.model.forms import Lag

_GENERIC = 0.37 + 0.93j  # times 1 / delay: where exponentials are in no special relation
_CLUSTER = 2e-2  # rounding spreads a root of multiplicity 8 this far
_GUESSES = (0.1 + 1j * np.pi * np.array([0.3, 0.55, 1.1, 1.9, 3.1, 4.2, 6.1, 8.9]))[:, None]


def zeros_of(quotient: Product, divisors: Iterable[Factor]) -> Product:
    """A product with the same zeros and no pole. Each negative power divides the rest exactly.

    Raises `NotQuasiPolynomial` where zeros cancel in a way that no such product expresses.
    """
    (quotient,) = fa.aligned([quotient])
    above, below = quotient.numerator, quotient.denominator
    if not below.powers:
        return quotient
    search = _search(quotient)
    hidden = search.hidden_factors(above, below)
    above, below = search.deflated(above, below, hidden, divisors)
    if search.share_a_zero(above, below, hidden):
        raise NotQuasiPolynomial
    result = above * hidden**-1
    nodes = fa.nodes_in([quotient])
    if result != quotient.numerator and not all(is_smooth(x, branches=True) for x in nodes):
        raise NotQuasiPolynomial  # trial values say nothing of the other branch of a choice
    return result


def polynomial_roots(trials: Trials, factor: Factor) -> np.ndarray:
    """A column of roots for each trial, without those at the origin."""
    coefs, whole = expanded(fa.raised(factor)).coefs, fa.raised(factor)
    powers = [key.power for key in coefs]
    table = [coefs.get(Key(k), ex.ZERO) for k in range(max(powers), min(powers) - 1, -1)]
    columns = np.array(list(map(trials.value, table))).T
    roots = np.full((len(table) - 1, len(columns)), np.nan, complex)
    for trial in np.flatnonzero(np.isfinite(columns).all(axis=1)):
        found = np.roots(columns[trial])
        roots[: len(found), trial] = found
    # The mean of the cluster that rounding makes of a multiple root is accurate.
    is_near = np.abs(roots[:, None] - roots) <= _CLUSTER * np.abs(roots)
    counts = np.maximum(is_near.sum(axis=1), 1)
    means = np.where(is_near, roots, 0).sum(axis=1) / counts
    is_multiple = trials.series(whole, means, counts.max(initial=1)).order >= counts
    roots = np.where(is_multiple, means, roots)
    for _ in range(2 * (len(roots) > 2)):
        value, slope = trials.series(whole, roots, 2).coefs
        roots = roots - np.divide(value, slope, out=0 * value, where=slope != 0)
    return roots


def real_factors(roots: np.ndarray, is_real: bool) -> Product:
    """The monic polynomial with these roots; if it is real, with a quadratic for each pair."""
    result = Product()
    for root in roots:
        is_paired = is_real and abs(root.imag) > 1e-12 * abs(root)
        if not is_paired or root.imag > 0:
            coefs = np.poly([root, root.conjugate()] if is_paired else [root])[::-1]
            coefs = coefs.real if is_real else coefs
            result *= fa.raised(Leaf({Key(k): ex.constant(x) for k, x in enumerate(coefs) if x}))
    return result


def without_removable(quotient: Product, divisors: Iterable[Factor]) -> Product:
    """The same function with no denominator, if all its singularities are removable."""
    (quotient,) = fa.aligned([quotient])
    if quotient.denominator.powers:
        search = _search(quotient)
        above, below = search.deflated(
            quotient.numerator, quotient.denominator, Product(), divisors
        )
        quotient = above * below**-1
    if quotient.denominator.powers:
        raise NotQuasiPolynomial
    return quotient


def _search(quotient: Product) -> "_Search":
    trials = Trials()
    is_valid = trials.are_valid([quotient])
    if not is_valid.any() or any(map(_has_lag, fa.factors_in([quotient.denominator]))):
        raise NotQuasiPolynomial
    return _Search(trials, is_valid, _GENERIC / trials.longest_delay(quotient))


def _has_lag(factor: Factor) -> bool:
    keys = factor.coefs if isinstance(factor, Leaf) else ()
    return any(isinstance(kernel, Lag) for key in keys for kernel in key.kernels)


class _Search(NamedTuple):
    """Tests at the trial values."""

    trials: Trials
    is_valid: np.ndarray
    generic: np.ndarray

    def vanishes(self, product: Product, s: np.ndarray) -> np.ndarray:
        return self.trials.series(product, s).order[..., self.is_valid] > 0

    def is_root(self, product: Product, root: Node) -> bool:
        return bool(self.vanishes(product, self.trials.value(root)).all())

    def order(self, product: Product, s: np.ndarray, most: int) -> np.ndarray:
        """How often s is a root of the polynomial in front of every exponential, up to `most`."""
        return self.trials.series(product, s, most, self.generic).order[..., self.is_valid]

    def hidden_factors(self, above: Product, below: Product) -> Product:
        """The polynomials that divide both, as where the entries of a determinant share a pole."""
        hidden, factors = Product(), [f for f in below.powers if f.is_polynomial and f != fa.S]
        if not factors:
            return hidden
        poles = [polynomial_roots(self.trials, factor) for factor in factors]
        everywhere = np.concatenate(poles)
        most = int(self.order(below, everywhere, min(below.degree, 16)).max(initial=1))
        orders = np.split(self.order(above, everywhere, most), np.cumsum([*map(len, poles)]))
        for factor, roots, order in zip(factors, poles, orders, strict=False):
            if not order.any(axis=0).all():
                continue
            own = np.maximum(self.order(fa.raised(factor), roots, most), 1)
            spare = np.minimum(order - self.order(hidden, roots, most), own * below.powers[factor])
            whole = int((spare // own).min())
            hidden *= fa.raised(factor, whole) * self._part(factor, roots, spare - whole * own)
            # On the axis a cancelled pair of zeros could not be told from a crossing.
            is_undamped = np.abs(roots.real) <= 1e-12 * np.abs(roots)
            if (is_undamped[:, self.is_valid] & (spare > 0)).any(axis=0).all():
                raise NotQuasiPolynomial
        return hidden

    def _part(self, factor: Factor, roots: np.ndarray, orders: np.ndarray) -> Product:
        """Those roots of a constant polynomial that cancel, where the others do not."""
        if not orders.any(axis=0).all():
            return Product()
        if not all(node.is_constant for node in fa.nodes_in([fa.raised(factor)])):
            raise NotQuasiPolynomial
        distinct, first = np.unique(roots[:, 0], return_index=True)
        return real_factors(np.repeat(distinct, np.maximum(orders[first, 0], 0)), factor.is_real)

    def deflated(
        self, above: Product, below: Product, hidden: Product, divisors: Iterable[Factor]
    ) -> tuple[Product, Product]:
        for root in self.removable_points(above, hidden, {*below.powers, *divisors}):
            while self.is_root(above, root) and self.is_root(below, root):
                above, below = (deflated(x, root, self.is_root) for x in (above, below))
        return above, below

    def removable_points(
        self, above: Product, hidden: Product, divisors: set[Factor]
    ) -> list[Node]:
        """The origin, and the roots of linear divisors at which the exponentials cancel."""
        roots = [
            -factor.coefs[Key(0)] / factor.coefs[Key(1)]
            for factor in sorted(divisors, key=lambda factor: factor.digest)
            if isinstance(factor, Leaf) and [*factor.coefs] == [Key(0), Key(1)] and factor.is_real
        ]
        s = np.array([self.trials.value(root) for root in (ex.ZERO, *roots)])
        is_removable = (self.vanishes(above, s) & ~self.vanishes(hidden, s)).all(axis=1)
        return list(compress([ex.ZERO, *roots], is_removable))

    def share_a_zero(self, above: Product, below: Product, hidden: Product) -> bool:
        """Whether a zero of the denominator, other than the hidden ones, is still cancelled."""
        zeros = [
            polynomial_roots(self.trials, f) if f.is_polynomial else self._some_zeros(fa.raised(f))
            for f in below.powers
        ]
        s = np.concatenate([np.zeros((1, len(self.is_valid))), *zeros])
        is_shared = self.vanishes(above, s) & self.vanishes(below, s) & ~self.vanishes(hidden, s)
        return bool(is_shared.any(axis=0).all())

    def _some_zeros(self, product: Product) -> np.ndarray:
        """By the secant method, from guesses along the axis."""
        before = _GUESSES / self.trials.longest_delay(product)
        s, last = 1.01 * before, self.trials.series(product, before)
        with np.errstate(all="ignore"):
            for _ in range(30):
                now = self.trials.series(product, s)
                ratio = last.coefs[0] / now.coefs[0] * np.exp(last.log - now.log)
                step = (s - before) / (1 - ratio)
                before, s, last = s, s - np.where(np.isfinite(step), step, 0), now
        return s
