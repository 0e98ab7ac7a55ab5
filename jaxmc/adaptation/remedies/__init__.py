"""What warm-up mends beyond a kernel's settings. Each remedy reviews the evidence, and says what should be done."""
