"""Time responses."""
