"""`sx.continuum_limit`: the limit a → 0 of results on several ensembles."""
