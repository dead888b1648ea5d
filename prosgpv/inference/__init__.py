"""The final model and its uncertainty."""
