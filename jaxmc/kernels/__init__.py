"""One algorithm a file, and the combinators."""
