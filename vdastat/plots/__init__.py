"""Plots. Importing this package loads matplotlib."""
