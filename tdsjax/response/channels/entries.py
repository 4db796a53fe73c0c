"""One entry of a transfer at concrete parameters, as the tables that a `Gain` evaluates.

Unlike the form of a whole transfer, these keep the phase and the degree of the entry.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.expression import NotQuasiPolynomial
from tdsjax.model.diagrams.bordering import bordered, offsets
from tdsjax.model.diagrams.forms import Table
from tdsjax.model.diagrams.layouts import entry_layout
from tdsjax.model.diagrams.reading import Reading
from tdsjax.model.forms import Wiring
from tdsjax.response.channels import graphs
from tdsjax.response.channels.graphs import Term

_USUAL = 8, 4  # multiples of rows and powers: most loops then have one shape, and compile once


class Entry(NamedTuple):
    """exp(-s delay) times powers of the factors of a table. A table of matrices has one factor."""

    near: Table
    far: Table  # without s^degree 2^exponent
    powers: np.ndarray
    degree: int
    delay: float
    exponent: float = 0.0


def entries_of(reading: Reading, inputs: Sequence[Any]) -> list[Entry]:
    """Row by row."""
    outputs, width = shape = reading.diagram.shape
    places = list(np.ndindex(shape))
    layouts = [entry_layout(reading, *place) for place in places]
    if all(layouts):
        return [_of_factors(layout.form(inputs)) for layout in layouts]
    terms = bordered(*reading.equations)
    size = next(iter(terms.values())).shape[0]
    matrix = graphs.merged(graphs.terms_of(tm.Terms((size, size), terms), inputs))
    return [_of_matrix(matrix, size - outputs - width + j, size - outputs + i) for i, j in places]


def _of_factors(form: Any) -> Entry:
    near, far, degree = form.near, form.far, form.excess
    powers = np.array(near.wiring.powers)
    if not (near.wiring.stages or far.wiring.stages or near.kernels):
        near, far = _in_usual_shape(near), _in_usual_shape(far)
        # At these values a factor may have a lower degree than it has as written.
        drops = (far.coefs[..., 0] != 0).argmax(axis=1)
        coefs = [np.roll(row, -drop, axis=0) for row, drop in zip(far.coefs, drops, strict=True)]
        far, degree = replace(far, coefs=np.array(coefs)), degree - drops[: len(powers)] @ powers
    return Entry(near, far, powers, int(degree), float(form.durations[-1]))


def _in_usual_shape(table: Any) -> Any:
    """Of a table whose factors are single rows: those in order, and then zeros."""
    order = list(table.wiring.factors)
    rows, powers = (-x % y for x, y in zip((len(order), table.coefs.shape[1]), _USUAL, strict=True))
    coefs = np.pad(table.coefs[order], [(0, rows), (0, powers), (0, 0)])
    wiring = Wiring((), tuple(range(len(coefs))), (), ())
    return Table(
        coefs, np.zeros(coefs.shape), np.pad(table.delays[order], (0, rows)), (), wiring, None
    )


def _of_matrix(terms: list[Term], source: int, target: int) -> Entry:
    """With only the unknowns that lie between the input and the output, which stay the last two."""
    rows = graphs.matching(graphs.least_costs(terms, [x.delay for x in terms]))
    if rows is None:
        raise NotQuasiPolynomial
    kept = graphs.on_paths(graphs.taken(terms, rows, np.arange(len(rows))), source, target)
    if not len(kept):
        nothing = _table([Term(np.eye(2))])
        return Entry(nothing, nothing, np.ones(1), 0, 0.0)
    near, times = graphs.retimed(
        graphs.merged(graphs.taken(terms, rows[kept], kept)), len(kept) - 2
    )
    degrees = -graphs.least_costs(near, [-x.power for x in near])
    of_rows, of_columns = offsets(degrees, 1, 1, is_tight=True)
    far = [
        term._replace(matrix=part, power=round(shift) - term.power)
        for term in near
        for shift, part in graphs.split(term, of_rows[:, None] + of_columns).items()
    ]
    far, exponent = _balanced(graphs.merged(far))
    degree, delay = -int(of_columns[-1]), float(times[-1])
    return Entry(_table(near), _table(far), np.ones(1), degree, delay, exponent)


def _balanced(far: list[Term]) -> tuple[list[Term], float]:
    """In units in which the unknowns are near 1 at infinity; and the exponent of the output's.

    Along a chain of lags they would grow as the product of the corner frequencies.
    """
    sizes = sum(np.abs(x.matrix) for x in far if not x.power)
    with np.errstate(divide="ignore"):
        costs = -np.round(np.log2(sizes))
    rows = graphs.matching(costs)
    units = graphs.distances(costs[rows], len(costs) - 2)
    exponents = (units + np.diag(costs[rows]))[:, None] - units
    scales = np.exp2(np.clip(exponents, -1000, 1000))
    return [x._replace(matrix=x.matrix[rows] * scales) for x in far], -units[-1]


def _table(terms: list[Term]) -> Table:
    matrices, powers, delays, kernels = zip(*terms, strict=True)
    coefs = np.eye(max(powers) + 1)[list(powers), :, None]
    kernels = kernels if any(kernels) else ()
    return Table(coefs, 0 * coefs, np.array(delays), kernels, None, np.array(matrices))
