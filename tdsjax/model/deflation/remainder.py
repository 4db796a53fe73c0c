"""What is left of a characteristic function: blocks of a matrix, times a product of scalars."""

from contextlib import suppress
from dataclasses import dataclass
from functools import reduce

import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.determinant import determinant
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial
from tdsjax.model.algebra.program import is_smooth
from tdsjax.model.algebra.rounded import Rounded
from tdsjax.model.algebra.terms import Key, Terms
from tdsjax.model.deflation.dividing import divided
from tdsjax.model.deflation.modes import diagonal_blocks, modal_factors
from tdsjax.model.deflation.trials import is_always_singular, values_at
from tdsjax.model.factoring import factors as fa
from tdsjax.model.factoring.arrays import Fractions, lowered
from tdsjax.model.factoring.deflating import deflated
from tdsjax.model.factoring.expanding import expanded
from tdsjax.model.factoring.factors import Factor, Product, Sum
from tdsjax.model.factoring.series import Trials
from tdsjax.model.layouts import Expand, Layouts


@dataclass(frozen=True)
class Remainder:
    """The product of the blocks' determinants and of `product`, up to a constant."""

    blocks: tuple[Rounded, ...] = ()
    product: Product = Product()

    @staticmethod
    def of(layouts: Layouts) -> "Remainder":
        value = layouts.value
        if isinstance(value, Fractions) and (not value.shape or layouts.kept is not Expand.ENTRIES):
            if layouts.zeros is None:
                raise NotQuasiPolynomial
            return Remainder((), layouts.zeros)
        return Remainder(tuple(diagonal_blocks(_as_matrix(lowered(value)))))

    def without(self, root: complex, is_pair: bool) -> "Remainder | None":
        """None if the root is not there for all parameters.

        Raises `NotQuasiPolynomial` if it is, but what is left has no form.
        """
        factors = sorted(_candidates(self.product, root), key=lambda f: not f.is_polynomial)
        refusal = None
        parts: list[Rounded | Factor] = [*self.blocks, *factors]
        for part in parts:
            try:
                if isinstance(part, Rounded):
                    found = _block_without(part, root, is_pair)
                    rest = Remainder(tuple(x for x in self.blocks if x is not part), self.product)
                else:
                    found = _factor_without(part, root, is_pair)
                    rest = Remainder(self.blocks, self.product * fa.raised(part, -1))
            except NotQuasiPolynomial as error:
                found, refusal = None, error
            if found:
                return Remainder(found.blocks + rest.blocks, found.product * rest.product)
        if refusal:
            raise refusal
        return None

    def value(self) -> tm.Value | Fractions:
        """A product of short factors if there is one, and else one matrix."""
        blocks = [x for x in self.blocks if any(label.key != Key() for label in x.parts)]
        is_alone = len(blocks) == 1 and not self.product.powers
        with suppress(NotQuasiPolynomial):
            scalars = (x for x in self.blocks if x.shape[0] == 1 or any(x is y for y in blocks))
            whole = reduce(Product.__mul__, (_factored(x, is_alone) for x in scalars), self.product)
            return Fractions((), ((whole,),)) if whole.powers else whole.gain
        if self.product.powers:
            blocks.append(_as_matrix(expanded(self.product)))
        ends = np.cumsum([block.shape[0] for block in blocks])

        def placed(block: Rounded, end: int) -> Rounded:
            places, own = np.full((ends[-1],) * 2, -1), slice(end - block.shape[0], end)
            places[own, own] = ex.positions([block.shape])[0]
            return block.moved(places)

        return reduce(Rounded.__add__, map(placed, blocks, ends)).terms()


def _block_without(block: Rounded, root: complex, is_pair: bool) -> Remainder | None:
    found = divided(block, root, is_pair)
    if found is None and block.shape[0] > 1 and is_always_singular(values_at(block, root)):
        # Its null vectors move with the parameters.
        found = divided(_as_matrix(_determinant(block)), root, is_pair)
    return None if found is None else Remainder(tuple(diagonal_blocks(found)))


def _factor_without(factor: Factor, root: complex, is_pair: bool) -> Remainder | None:
    """A sum of products is multiplied out only if it must be, since that blurs close roots."""
    whole, trials = fa.raised(factor), Trials()
    is_valid = trials.are_valid([whole])

    def is_root(product: Product, point: Node) -> bool:
        return bool(trials.series(product, trials.value(point)).order[is_valid].all())

    if isinstance(factor, Sum) and is_valid.any():
        if not is_root(whole, ex.constant(root)):
            return None
        with suppress(NotQuasiPolynomial):
            if not root.imag and all(map(is_smooth, fa.nodes_in([whole]))):
                return Remainder((), deflated(whole, ex.constant(root), is_root))
    return _block_without(_as_matrix(expanded(whole)), root, is_pair)


def _determinant(block: Rounded) -> Terms:
    if not isinstance(terms := block.terms(), Terms):
        raise NotQuasiPolynomial
    return determinant(terms)


def _candidates(product: Product, root: complex) -> list[Factor]:
    """The factors that may have the root, unless a denominator takes it as often as they do."""
    trials = Trials()
    is_valid, length = trials.are_valid([product]), product.denominator.degree + 1
    above, below = (
        trials.series(x, np.array(root), length).order[is_valid]
        for x in (product.numerator, product.denominator)
    )
    return [] if (below > 0).all() and (above <= below).all() else [*product.numerator.powers]


def _factored(block: Rounded, is_alone: bool) -> Product:
    if block.shape[0] == 1:
        return _product_of(block)
    if factors := modal_factors(block):
        return reduce(Product.__mul__, (_product_of(x) ** power for x, power in factors))
    if is_alone:
        raise NotQuasiPolynomial  # its layouts know best whether to multiply it out
    return fa.product_of(_determinant(block))


def _product_of(cell: Rounded) -> Product:
    terms = cell.terms()
    return fa.product_of(determinant(terms) if isinstance(terms, Terms) else tm.entry_of(terms, 0))


def _as_matrix(value: tm.Value) -> Rounded:
    if value.shape:
        return Rounded.of(value)
    assert isinstance(value, Terms)
    coefs, rounding = (
        {key: ex.stack([node], (1, 1)) for key, node in table.items()}
        for table in (value.coefs, value.rounding or {})
    )
    return Rounded.of(Terms((1, 1), coefs, rounding or None))
