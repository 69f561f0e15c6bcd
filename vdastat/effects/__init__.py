"""What each variable does, defined by the model's own predictions."""
