"""The readers of trajectory files."""
