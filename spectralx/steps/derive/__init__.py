"""`sx.derive`: a result for any function of results and inputs."""
