"""The kernel protocol, the accept rule, supports, random numbers and errors."""
