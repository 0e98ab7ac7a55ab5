"""What a run is checked for: before its first step, in its draws, and before it is taken up again."""
