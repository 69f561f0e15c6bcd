"""Folds, tuning, nested validation and stability. The default's rule is in `default_rule.py`."""
