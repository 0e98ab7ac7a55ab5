"""`sample_many`: one model on each of many data sets, a block of them at a time."""
