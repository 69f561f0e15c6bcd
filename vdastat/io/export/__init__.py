"""Scorers that need no vdastat: one `Blueprint`, and a writer for each kind of file."""
