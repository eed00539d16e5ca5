"""`extrapolate`: the limit ε → 0."""
