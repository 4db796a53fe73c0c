"""Counting, isolating and following characteristic roots."""
