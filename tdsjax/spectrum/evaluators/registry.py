"""Chooses the evaluator for each kind of form."""

from tdsjax.model.forms import Analytic, Factored, Form
from tdsjax.spectrum.evaluators.interface import Evaluator
from tdsjax.spectrum.evaluators.scalar import scalar_evaluator


def evaluator_of(form: Form) -> Evaluator:
    """The evaluator of one form. Call it inside the compiled function that uses it."""
    if isinstance(form, Analytic):
        from tdsjax.spectrum.evaluators.sampled import analytic_evaluator

        return analytic_evaluator(form)
    if isinstance(form, Factored):
        from tdsjax.spectrum.evaluators.factored.evaluator import factored_evaluator

        return factored_evaluator(form)
    if form.kernels:
        from tdsjax.spectrum.evaluators.distributed import distributed_evaluator

        return distributed_evaluator(form)
    if form.is_matrix:
        from tdsjax.spectrum.evaluators.matrix import matrix_evaluator

        return matrix_evaluator(form)
    return scalar_evaluator(form)
