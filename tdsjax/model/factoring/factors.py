"""Scalar products of whole powers of factors, and their sums over a common denominator.

Nothing here multiplies two factors out, so close roots stay as far apart as they were written.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce

import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.delays import Delay
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial
from tdsjax.model.algebra.program import is_smooth, probe
from tdsjax.model.algebra.terms import Key, Terms
from tdsjax.numerics.elementary import EPSILON

_MAX_DEPTH = 100  # of nested sums, which are walked by recursion
_SAME = 8 * EPSILON  # coefficients this close differ by how they were rounded


class Factor:
    """A scalar function of s with no pole but those of its kernels. Equal if written alike."""

    digest: bytes
    degree: int
    depth: int
    is_real: bool
    is_polynomial: bool
    has_kernels: bool

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Factor) and self.digest == other.digest


class Leaf(Factor):
    """A factor that was written as a sum of terms; or computed as one, with that `rounding`."""

    def __init__(self, coefs: Mapping[Key, Node], rounding: Mapping[Key, Node] = {}) -> None:
        self.coefs = dict(sorted(coefs.items(), key=lambda term: _rank(term[0])))
        self.terms = Terms((), self.coefs)
        self.rounding = {key: rounding[key] for key in self.coefs if key in rounding}
        errors = b"".join(error.digest for error in self.rounding.values())
        self.digest = hashlib.sha256(tm.digest_of(self.terms) + errors).digest()
        self.degree, self.depth = max(key.power for key in coefs), 0
        self.is_real = self.terms.is_real
        self.is_polynomial = all(key == Key(key.power) for key in coefs)
        self.has_kernels = any(key.kernels for key in coefs)

    @cached_property
    def direction(self) -> np.ndarray:
        """The ratios of its coefficients at trial values: the same for all multiples of it."""
        nodes = list(self.coefs.values())
        samples = np.array(probe(nodes, (0.5, 0.5, 2)))
        with np.errstate(all="ignore"):
            ratios = samples / samples[-1]
        return ratios if all(is_smooth(x, branches=True) for x in nodes) else ratios * np.nan

    @property
    def inputs(self) -> frozenset[int]:
        return frozenset().union(*(coef.inputs for coef in self.coefs.values()))


def _rank(key: Key) -> tuple[int, bytes]:
    return key.power, tm.digest_of(Terms((), {key: ex.ONE}))


S = Leaf({Key(power=1): ex.ONE})


@dataclass(frozen=True)
class Product:
    """gain exp(-s delay) times powers of factors. Negative powers make it a quotient."""

    gain: Node = ex.ONE
    delay: Delay = Delay()
    powers: Mapping[Factor, int] = field(default_factory=dict)

    @property
    def is_zero(self) -> bool:
        return self.gain.is_zero

    @property
    def is_real(self) -> bool:
        return self.gain.is_real and all(factor.is_real for factor in self.powers)

    @property
    def degree(self) -> int:
        return sum(factor.degree * power for factor, power in self.powers.items())

    @property
    def numerator(self) -> "Product":
        return Product(self.gain, self.delay, {f: n for f, n in self.powers.items() if n > 0})

    @property
    def denominator(self) -> "Product":
        return Product(powers={f: -n for f, n in self.powers.items() if n < 0})

    @property
    def is_plain(self) -> bool:
        """Whether it is a sum of terms as it stands: one leaf at most, times a power of s."""
        others = [(factor, power) for factor, power in self.powers.items() if factor != S]
        is_single = len(others) == 1 and isinstance(others[0][0], Leaf) and others[0][1] == 1
        return (is_single or not others) and self.powers.get(S, 0) >= 0

    def __mul__(self, other: "Product") -> "Product":
        gain = self.gain * other.gain
        if gain.is_zero:
            return ZERO
        powers = defaultdict(int, self.powers)
        for factor, power in other.powers.items():
            powers[factor] += power
        return Product(gain, self.delay + other.delay, {f: n for f, n in powers.items() if n})

    def __pow__(self, exponent: int) -> "Product":
        if not exponent:
            return Product()
        if exponent < 0 and self.is_zero:
            raise NotQuasiPolynomial
        gain = self.gain if exponent > 0 else ex.ONE / self.gain
        if abs(exponent) > 1:
            gain = ex.elementwise("integer_power", gain, data=abs(exponent))
        delay = Delay(tuple((atom, count * exponent) for atom, count in self.delay.parts))
        return Product(gain, delay, {f: n * exponent for f, n in self.powers.items()})


ZERO = Product(ex.ZERO)


class Sum(Factor):
    """A factor that is a sum of products without denominators."""

    def __init__(self, products: Sequence[Product]) -> None:
        digests = [_digest_of(product) for product in products]
        self.products = [products[at] for at in np.argsort([x.hex() for x in digests])]
        self.digest = hashlib.sha256(b"sum" + b"".join(sorted(digests))).digest()
        inner = [factor for product in products for factor in product.powers]
        self.degree = max(product.degree for product in products)
        self.depth = 1 + max((factor.depth for factor in inner), default=0)
        self.is_real = all(product.is_real for product in products)
        is_undelayed = not any(product.delay.parts for product in products)
        self.is_polynomial = is_undelayed and all(factor.is_polynomial for factor in inner)
        self.has_kernels = any(factor.has_kernels for factor in inner)
        if self.depth > _MAX_DEPTH:
            raise NotQuasiPolynomial


def _digest_of(product: Product) -> bytes:
    powers = sorted(factor.digest + str(power).encode() for factor, power in product.powers.items())
    scale = tm.digest_of(Terms((), {Key(delay=product.delay): product.gain}))
    return hashlib.sha256(scale + b"".join(powers)).digest()


def raised(factor: Factor, power: int = 1) -> Product:
    return Product(powers={factor: power} if power else {})


def product_of(value: tm.Value) -> Product:
    """A scalar sum of terms, with the power of s and the exponential that all of them share."""
    coefs = tm.coefs_of(value)
    if not coefs:
        return ZERO
    power, delay = min(key.power for key in coefs), _shared_delay([key.delay for key in coefs])
    rest, rounding = (
        {Key(k.power - power, k.delay - delay, k.kernels): x for k, x in table.items()}
        for table in (coefs, getattr(value, "rounding", None) or {})
    )
    shared = Product(rest.get(Key(), ex.ONE) if len(rest) == 1 else ex.ONE, delay)
    leaf = Product() if [*rest] == [Key()] else raised(Leaf(rest, rounding))
    return shared * raised(S, power) * leaf


def _shared_delay(delays: Sequence[Delay]) -> Delay:
    """The delay of all the terms, or their greatest advance, such as that of a cosh."""
    least = reduce(lambda a, b: b if (a - b).looks_nonnegative else a, delays)
    return least if len(set(delays)) == 1 or (-least).looks_nonnegative else Delay()


def plain_terms(product: Product) -> tm.Value:
    """The terms of a product that `is_plain`."""
    scale = tm.collect((), [(Key(product.powers.get(S, 0), product.delay), product.gain)])
    leaves = [factor.terms for factor in product.powers if isinstance(factor, Leaf) and factor != S]
    return reduce(tm.multiply, leaves, scale)


def total(products: Iterable[Product]) -> Product:
    """The sum, over the least common denominator."""
    groups: dict[frozenset, list[Product]] = defaultdict(list)
    for product in products:
        groups[frozenset(product.denominator.powers.items())].append(product)
    sums = [_summed(group) for group in groups.values()]
    while len(sums) > 1:  # in pairs, so that n partial fractions need n log n multiplications
        sums = [_summed(sums[at : at + 2]) for at in range(0, len(sums), 2)]
    return sums[0] if sums else ZERO


def _summed(products: Sequence[Product]) -> Product:
    products = aligned([product for product in products if not product.is_zero])
    if len(products) <= 1:
        return products[0] if products else ZERO
    factors = dict.fromkeys(factor for product in products for factor in product.powers)
    least = {f: min(product.powers.get(f, 0) for product in products) for f in factors}
    delay = _shared_delay([product.delay for product in products])
    common = Product(ex.ONE, delay, {factor: power for factor, power in least.items() if power})
    plain: tm.Value = ex.ZERO
    alike: dict[tuple, Product] = {}
    for rest in (product * common**-1 for product in products):
        if rest.is_plain:
            plain = tm.add(plain, plain_terms(rest))
        else:
            key = rest.delay, frozenset(rest.powers.items())
            gain = rest.gain + alike[key].gain if key in alike else rest.gain
            alike[key] = Product(gain, rest.delay, rest.powers)
    rests = [rest for rest in (product_of(plain), *alike.values()) if not rest.is_zero]
    return common * (raised(Sum(rests)) if len(rests) > 1 else rests[0] if rests else ZERO)


def aligned(products: Sequence[Product]) -> list[Product]:
    """Write each leaf that is a multiple of a denominator as that multiple, so that they cancel."""
    leaves = [f for f in {f: 0 for p in products for f in p.powers} if isinstance(f, Leaf)]
    below = {factor for product in products for factor in product.denominator.powers}
    if not below:
        return list(products)
    kinds: dict[tuple, Leaf] = {}
    multiples: dict[Factor, Product] = {}
    # The leaf with the fewest parameters stays, since a ratio of parameters may divide by zero.
    for leaf in sorted(leaves, key=lambda leaf: (len(leaf.inputs), leaf not in below)):
        rounded = tuple(f"{ratio:.9g}" for ratio in leaf.direction.ravel())
        first = kinds.setdefault((tuple(leaf.coefs), rounded), leaf)
        is_same = np.abs(leaf.direction - first.direction) <= _SAME * np.abs(first.direction)
        if first != leaf and is_same.all() and below & {first, leaf}:
            key = min(first.coefs, key=lambda key: len(first.coefs[key].inputs))
            multiples[leaf] = Product(leaf.coefs[key] / first.coefs[key]) * raised(first)

    def rewritten(product: Product) -> Product:
        kept = {f: n for f, n in product.powers.items() if f not in multiples}
        changed = (multiples[f] ** n for f, n in product.powers.items() if f in multiples)
        return reduce(Product.__mul__, changed, Product(product.gain, product.delay, kept))

    return list(map(rewritten, products))


def factors_in(products: Iterable[Product]) -> list[Factor]:
    """Every factor at any depth, each after those that it holds."""
    found: dict[Factor, None] = {}

    def visit(product: Product) -> None:
        for factor in product.powers:
            if factor not in found:
                for inner in factor.products if isinstance(factor, Sum) else ():
                    visit(inner)
                found[factor] = None

    for product in products:
        visit(product)
    return list(found)


def _terms_in(products: Sequence[Product]) -> list[Terms]:
    """The leaves, and the gain and delay of each product, at any depth."""
    factors = factors_in(products)
    inner = [product for f in factors if isinstance(f, Sum) for product in f.products]
    scales = [Terms((), {Key(delay=x.delay): x.gain}) for x in (*products, *inner)]
    return scales + [factor.terms for factor in factors if isinstance(factor, Leaf)]


def nodes_in(products: Sequence[Product]) -> list[Node]:
    return list(dict.fromkeys(node for terms in _terms_in(products) for node in terms.nodes()))


def delays_in(products: Sequence[Product]) -> set[Delay]:
    return {key.delay for terms in _terms_in(products) for key in terms.coefs}
