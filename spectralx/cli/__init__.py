"""The `spectralx` command, and its demo."""
