"""The steps between the data and a model. Start in `pipeline.py`."""
