"""What the coordinator and the workers both run: the model, its steps and the wire."""
