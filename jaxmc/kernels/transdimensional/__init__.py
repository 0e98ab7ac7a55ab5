"""Reversible jump between models of different dimensions."""
