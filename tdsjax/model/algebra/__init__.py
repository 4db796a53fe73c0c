"""Symbolic quasi-polynomials, whose coefficients and delays are expressions in the parameters."""
