"""The kinds of model, and how one is trained. Start in `model.py`."""
