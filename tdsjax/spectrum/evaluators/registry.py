"""Which evaluator answers for which form."""

from functools import singledispatch

from tdsjax.model.forms import Analytic, Factored, Form, QuasiPolynomial, Separated
from tdsjax.spectrum.evaluators.distributed import DistributedEvaluator
from tdsjax.spectrum.evaluators.factored.evaluator import FactoredEvaluator
from tdsjax.spectrum.evaluators.interface import Evaluator
from tdsjax.spectrum.evaluators.matrix.algebraic import AlgebraicEvaluator
from tdsjax.spectrum.evaluators.matrix.evaluator import MatrixEvaluator
from tdsjax.spectrum.evaluators.matrix.tiles import SeparatedEvaluator
from tdsjax.spectrum.evaluators.sampled.evaluator import SampledEvaluator
from tdsjax.spectrum.evaluators.sums import SumEvaluator


@singledispatch
def kind_of(form: Form) -> type[Evaluator]:
    """The evaluator class of a form. A new form joins with ``kind_of.register``."""
    raise TypeError(f"No evaluator is registered for {type(form).__name__}.")


def evaluator_of(form: Form) -> Evaluator:
    """The evaluator of one form. Call it inside the compiled function that uses it."""
    return kind_of(form).of(form)


def prepared(form: Form) -> Form:
    """See `Evaluator.prepared`. Call it before a compiled function."""
    return kind_of(form).prepared(form)


@kind_of.register
def _of_sum(form: QuasiPolynomial) -> type[Evaluator]:
    if form.is_matrix:
        return AlgebraicEvaluator if form.algebraic else MatrixEvaluator
    return DistributedEvaluator if form.kernels else SumEvaluator


kind_of.register(Separated, lambda form: SeparatedEvaluator)
kind_of.register(Factored, lambda form: FactoredEvaluator)
kind_of.register(Analytic, lambda form: SampledEvaluator)
