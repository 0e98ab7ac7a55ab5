"""Judge draws."""
