"""`sample`: starts, chunks, cores and devices, storage, the `Run` and its export."""
