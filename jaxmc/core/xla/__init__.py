"""All that leans on XLA or on JAX's internals. Each shortcut here has a plain path, which `shortcuts` selects."""
