"""Smearing kernels: the interface, and the built-in ones."""
