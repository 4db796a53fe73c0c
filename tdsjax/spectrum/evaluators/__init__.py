"""What the algorithms ask of a characteristic function, and the answers for each form."""
