"""`from_numpyro` and its parts."""
