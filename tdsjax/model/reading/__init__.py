"""Recovers the terms of a characteristic function from its jaxpr. No other code reads jaxprs."""
