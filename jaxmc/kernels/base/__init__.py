"""What kernels on real vectors share."""
