"""Forms whose roots hold all the zeros of a transfer: those of one of its largest minors."""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tdsjax.model.algebra.expression import NotQuasiPolynomial
from tdsjax.model.diagrams.minors import Indices
from tdsjax.model.diagrams.reading import Reading
from tdsjax.model.diagrams.transfer import Transfer, inputs_of, minor_system, read
from tdsjax.model.factoring.arrays import Fractions
from tdsjax.model.factoring.factors import Product, aligned, raised
from tdsjax.model.factoring.wiring import FactoredLayout
from tdsjax.model.forms import Analytic, Form
from tdsjax.model.structure import Structure
from tdsjax.model.system import form_of
from tdsjax.numerics.errors import TdsError
from tdsjax.response.channels import graphs
from tdsjax.response.channels.choice import sampled
from tdsjax.response.zeros.staircase import reduced
from tdsjax.spectrum.roots.search import Found

_POINTS = (0.01 + 1j) * 10.0 ** np.arange(-8.3, 9)  # at one of which the rank is the normal rank
_DEPENDENT = 1e-11  # relative to the largest singular value, once rows and columns are of a size
_BESIDE, _STEADY = 1e-10, 1e-4  # so short a step changes a singular value more only if it is noise
_MOST_MINORS = 40  # among which one with few roots is sought


class Minor(NamedTuple):
    rows: Indices
    columns: Indices
    forms: list[Form]
    is_bounded: bool = True
    """Whether its roots right of a line are known to be finitely many."""
    is_reduced: bool = False
    """Whether the forms come from a numerical reduction, and not from the formulas themselves."""
    is_determinant: bool = False
    """Whether it is that of the whole, and has no root from a removable singularity."""
    eigenvalues: Sequence[Found] = ()
    """Its roots beside those of the forms."""


def equilibrated(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Stacks of matrices, in units that give the rows and columns of ``like`` the size 1."""
    rows = np.abs(like).max(axis=-1, keepdims=True)
    rows = np.where(rows > 0, rows, 1.0)
    columns = (np.abs(like) / rows).max(axis=-2, keepdims=True)
    return values / rows / np.where(columns > 0, columns, 1.0)


def largest_minor(block: Transfer) -> Minor:
    """One that is not identically zero, and if possible has finitely many roots."""
    minor = _best_of(block, _regular_minors(block))
    is_whole = len(minor.rows) == max(block.shape)
    return minor._replace(is_determinant=minor.is_determinant and is_whole)


def _best_of(block: Transfer, choices: list[tuple[Indices, Indices]]) -> Minor:
    reading, inputs = read(block), list(map(np.asarray, inputs_of(block)))
    with suppress(NotQuasiPolynomial):
        if reading.is_small:
            minors = [_of_product(block, rows, columns, inputs) for rows, columns in choices]
            return min(minors, key=lambda x: (not x[0].is_bounded, not x[1]))[0]
    rows, columns = choices[0]
    with suppress(NotQuasiPolynomial):
        M, B, C, D = (graphs.terms_of(x, inputs) for x in reading.equations)
        states = np.arange(order := len(M[0].matrix))
        size = order + len(rows)
        bordered = [
            *graphs.placed(M, size, 0, 0),
            *graphs.placed(graphs.taken(B, states, columns), size, 0, order),
            *graphs.placed(graphs.taken(C, rows, states), size, order, 0),
            *graphs.placed(graphs.taken(D, rows, columns), size, order, order, -1),
        ]
        known, forms, is_bounded = reduced(graphs.merged(bordered))
        minor = Minor(rows, columns, forms, is_bounded, is_reduced=True, is_determinant=True)
        return minor._replace(eigenvalues=known)
    return Minor(rows, columns, [form_of(minor_system(block, rows, columns))])


def _regular_minors(block: Transfer) -> list[tuple[Indices, Indices]]:
    """Minors of the normal rank that are regular at a sample, the best conditioned first."""
    from scipy.linalg import qr

    pairs = sampled(block, np.outer([1, 1 + _BESIDE], _POINTS))
    pairs = pairs[:, np.isfinite(pairs).all(axis=(0, 2, 3))]
    values, _ = pairs = equilibrated(pairs, pairs[0])
    sizes, beside = np.linalg.svd(pairs, compute_uv=False)
    is_steady = np.abs(sizes - beside) <= _STEADY * sizes
    sizes = np.where(is_steady & (sizes > _DEPENDENT * sizes[:, :1]), sizes, 0.0)
    if not (rank := int(np.cumprod(sizes > 0, axis=1).sum(axis=1).max(initial=0))):
        raise TdsError(f"The block {block.description} is zero at every s. Check its gains.")
    best = values[sizes[:, rank - 1].argmax()]
    columns = np.sort(qr(best, pivoting=True)[2][:rank])
    rows = np.sort(qr(best[:, columns].T, pivoting=True)[2][:rank])
    subsets = (
        itertools.islice(itertools.combinations(range(x), rank), _MOST_MINORS) for x in block.shape
    )
    others = itertools.islice(itertools.product(*subsets), _MOST_MINORS)
    regular = ((a, b) for a, b in others if np.linalg.cond(best[np.ix_(a, b)]) < 1 / _DEPENDENT)
    return list(dict.fromkeys([(tuple(rows.tolist()), tuple(columns.tolist())), *regular]))


def _of_product(
    block: Transfer, rows: Indices, columns: Indices, inputs: Sequence[Any]
) -> tuple[Minor, bool]:
    """Also whether it is a polynomial."""
    reading = read(block)
    whole = reading.minor(rows, columns)
    minor = partial(Minor, rows, columns, is_determinant=not whole.denominator.powers)
    if len(rows) == 1 == max(block.shape):  # in a matrix a zero may coincide with a pole
        (whole,) = aligned([whole * reading.minor() ** -1])
    # Apart, a delayed factor can shed its dead time without blurring the roots of the others.
    powers = whole.numerator.powers
    parts = [(Product(powers={f: n for f, n in powers.items() if f.is_polynomial}), 1)]
    parts += [(raised(f), n) for f, n in powers.items() if not f.is_polynomial]
    made = [x for part, n in parts if part.powers for x in [_form_of(reading, part, inputs)] * n]
    return minor([x for x, _ in made], all(x for _, x in made)), len(parts) == 1


def _form_of(reading: Reading, product: Product, inputs: Sequence[Any]) -> tuple[Form, bool]:
    """Also whether its roots right of a line are finitely many."""
    with suppress(TdsError):  # of advanced type
        structure = Structure(reading.response, Fractions((), ((product,),)), product.is_real)
        if not isinstance(form := structure.form(inputs, structure.choose(inputs)), Analytic):
            return form, True
    is_polynomial = all(factor.is_polynomial for factor in product.powers)
    return FactoredLayout(product, is_bounded=False).form(inputs), is_polynomial
