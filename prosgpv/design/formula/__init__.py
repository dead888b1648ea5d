"""Parsing a formula, looking up its names, and evaluating the Python code in it."""
