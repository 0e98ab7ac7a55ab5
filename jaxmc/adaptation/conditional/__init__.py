"""Finding a model's conditional map: from its traced program, or else from its gradients."""
