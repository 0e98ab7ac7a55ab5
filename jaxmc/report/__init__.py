"""A result for reading: as text, and as one HTML page."""
