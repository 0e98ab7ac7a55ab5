"""Finding a hierarchy's funnels from its gradients, and fitting the coordinates that take them out."""
