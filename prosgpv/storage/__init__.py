"""Saved results: the format, its migrations and the archive."""
