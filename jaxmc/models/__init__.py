"""Reusable targets and problems."""
