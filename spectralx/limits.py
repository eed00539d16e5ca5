"""Sizes past which spectralx refuses at once. docs/performance.md explains them."""

TIME_SLICES = 1024
TIME_SLICES_MULTIPRECISION = 128
DIGITS = 300
GRID_POINTS = 10_000_000
ENSEMBLES = 100  # in one reconstruction
BLOCKS = 200_000
SMALLEST_EPS = 1e-7  # lattice units; below it, rounding of omega - E blurs the kernel
PANELS_PER_POINT = 2000
TEXT_BYTES = 1024**3
ARRAY_BYTES = 8 * 1024**3
GVAR_POINTS = 10_000
COMPRESSION_RATIO = 200
