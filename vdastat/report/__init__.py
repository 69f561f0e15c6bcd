"""Summaries, tables, the methods text and the HTML report, made from plain data."""
