"""`from_pymc` and its parts."""
