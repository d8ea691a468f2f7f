"""A fitted model, the typed record of its fit, and model.json."""
