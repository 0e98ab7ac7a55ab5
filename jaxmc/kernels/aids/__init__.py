"""What warm-up wraps around a gradient kernel that cannot succeed alone."""
