"""Runnable examples, each checked against a known answer: `python -m examples.NAME`."""
