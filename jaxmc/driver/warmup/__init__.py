"""Warm-up: its plan of rounds, and what it does beyond tuning."""
