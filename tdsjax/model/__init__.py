"""Systems: how they are written, read and bounded."""
