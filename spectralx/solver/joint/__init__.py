"""One reconstruction from the correlators of several ensembles. See docs/method.md."""
