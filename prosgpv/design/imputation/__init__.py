"""Multiply imputed copies of one table."""
