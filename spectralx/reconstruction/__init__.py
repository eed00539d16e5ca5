"""Labels and Dask around the solver."""
