"""`from_stan` and its parts."""
