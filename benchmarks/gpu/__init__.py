"""All that jaxmc wants from a GPU, in one command: `python -m benchmarks.gpu`."""
