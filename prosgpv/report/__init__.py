"""Summaries, tables and plots. Each shows a record."""
