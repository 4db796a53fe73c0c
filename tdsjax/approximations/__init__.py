"""Finite-dimensional stand-ins for a delay system. Nothing here is certified."""
