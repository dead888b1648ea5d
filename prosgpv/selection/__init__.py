"""The mathematics of selection, on arrays alone."""
