"""Removes a root that a system has at all parameters."""
