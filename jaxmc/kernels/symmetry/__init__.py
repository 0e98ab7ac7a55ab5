"""A test, from its draws alone, of whether a proposal is symmetric."""
