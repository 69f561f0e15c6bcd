"""Keeps working the imports that the reference of release 0.3.0 showed."""

from vdastat.results.comparison import Comparison

__all__ = ["Comparison"]
