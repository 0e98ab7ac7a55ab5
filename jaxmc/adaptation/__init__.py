"""What warm-up learns and mends: its stages, its tuners and its remedies."""
