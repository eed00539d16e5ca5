"""`add` and `derive`: sums and functions of results, which carry the samples and the draws."""
