"""`sx.ensembles`: one reconstruction at a = 0, from the correlators of all ensembles."""
