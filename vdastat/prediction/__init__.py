"""From discriminant scores to probabilities, calls and sets. Start in `probabilities.py`."""
