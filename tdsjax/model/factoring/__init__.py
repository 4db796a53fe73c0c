"""Products and quotients of quasi-polynomials, kept as they were written."""
