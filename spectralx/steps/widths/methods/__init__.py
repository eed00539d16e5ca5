"""The limit ε → 0: the interface, and the built-in methods."""
