"""Data files: tables in their many formats, and TSPLIB problems."""
