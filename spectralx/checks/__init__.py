"""Cross-checks: a result against other analyses of its own correlator."""
