"""The built-in methods for the limit ε → 0."""
