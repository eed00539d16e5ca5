"""What makes a result from other results: sums, functions, and the limits ε → 0 and a → 0."""
