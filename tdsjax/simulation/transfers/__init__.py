"""The outputs of a block diagram in time."""
