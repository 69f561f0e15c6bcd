"""Model files, starting in `schema.py`, and exported scorers."""
