"""Charts of systems with periodic coefficients."""
