"""Dask, streaming, progress, threads and memory. It knows no physics."""
