"""Reads a characteristic function from text. The text is parsed and never executed."""

from tdsjax.model.text.evaluation import Parsed, parse
from tdsjax.model.text.grammar import read_number
from tdsjax.model.text.names import canonical_name

__all__ = ["Parsed", "canonical_name", "parse", "read_number"]
