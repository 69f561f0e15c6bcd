"""Measures of accuracy, their intervals, and tests of their differences."""
