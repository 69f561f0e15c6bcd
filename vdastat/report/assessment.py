"""Keeps working the imports that the reference of release 0.3.0 showed."""

from vdastat.results.assessment import Assessment, Validation

__all__ = ["Assessment", "Validation"]
