"""Quasi-polynomials whose rows have distributed-delay kernels, with analytic bounds."""

from tdsjax.model.forms import QuasiPolynomial
from tdsjax.spectrum.evaluators.distributed.matrix import matrix_kernel_evaluator
from tdsjax.spectrum.evaluators.distributed.scalar import scalar_kernel_evaluator
from tdsjax.spectrum.evaluators.interface import Evaluator


def distributed_evaluator(form: QuasiPolynomial) -> Evaluator:
    """The evaluator of a scalar or matrix form with kernels."""
    return matrix_kernel_evaluator(form) if form.is_matrix else scalar_kernel_evaluator(form)
