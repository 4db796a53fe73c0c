"""Characteristic matrices, whose determinant is followed through LU factors and never expanded."""

from tdsjax.spectrum.evaluators.matrix.evaluator import MatrixEvaluator, matrix_evaluator

__all__ = ["MatrixEvaluator", "matrix_evaluator"]
