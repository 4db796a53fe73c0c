"""How far parameters can move before a root meets the imaginary axis."""
