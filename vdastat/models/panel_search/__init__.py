"""The search for a panel's terms. Start in `forward.py`."""
