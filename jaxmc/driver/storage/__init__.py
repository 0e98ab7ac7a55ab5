"""A run in a directory: its draws, its checkpoints, and what tells it from another run. See docs/storage.md."""
