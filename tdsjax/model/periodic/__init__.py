"""Systems with periodic coefficients: how they are read, checked and tabulated."""
