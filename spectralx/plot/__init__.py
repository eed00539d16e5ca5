"""Figures. Importing this package imports matplotlib, so the accessors do it late."""
