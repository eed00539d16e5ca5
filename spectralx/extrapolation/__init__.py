"""The limits ε → 0 and a → 0."""
