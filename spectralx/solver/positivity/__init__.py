"""Bounds that assume nothing but ρ ≥ 0."""
