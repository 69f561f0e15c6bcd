"""Everything behind `adapt`. Start in `adapt.py`."""
