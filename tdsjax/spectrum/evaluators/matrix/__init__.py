"""Characteristic matrices, whose determinant is followed through LU factors and never expanded."""
