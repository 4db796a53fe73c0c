"""Block diagrams with exact delays, and their characteristic functions."""
