"""Characteristic functions that are not quasi-polynomials: autodiff and adaptive sampling."""

from tdsjax.spectrum.evaluators.sampled.evaluator import AnalyticEvaluator, analytic_evaluator

__all__ = ["AnalyticEvaluator", "analytic_evaluator"]
