"""Keeps working the imports that the reference of release 0.3.0 showed."""

from vdastat.results.inference import Inference

__all__ = ["Inference"]
