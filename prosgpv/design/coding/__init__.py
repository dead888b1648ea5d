"""Turning a formula's terms into numeric columns, for the training rows and for new ones."""
