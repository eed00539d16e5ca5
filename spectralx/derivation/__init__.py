"""`add` and `derive`: sums and functions of results, with the samples and the draws carried through."""
