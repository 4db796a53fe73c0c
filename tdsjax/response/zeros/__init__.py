"""Transmission zeros: the roots of a minor, less those at which the transfer keeps its rank."""
