"""Arithmetic, batching and errors that every other layer uses."""
