"""Reads systems and matrices from text, TOML, CSV, .mat and .npz files."""

from tdsjax.front.model_files.matrices import read_matrix
from tdsjax.front.model_files.systems import read_system, read_transfer

__all__ = ["read_matrix", "read_system", "read_transfer"]
