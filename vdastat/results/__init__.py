"""The objects that users hold. Start in `fit.py`."""
