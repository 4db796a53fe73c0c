"""Products of factors, which are evaluated as they were written and counted apart."""
