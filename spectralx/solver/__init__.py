"""The numerical method: NumPy in, NumPy out, everything in lattice units."""
