"""Intervals that allow for the whole selection (after Lee, Sun, Sun and Taylor 2016).

For each coefficient, the outcome is moved along the one direction that changes its estimate and
nothing that is independent of it. On that line lies a region in which the same model is selected.
Given the selection, the estimate has a normal distribution truncated to that region.

`lines.py` builds the lines, and `regions.py` searches them. `errors.py` gives the standard errors,
and `truncated.py` turns both into intervals. The theory is for least squares, so any other family
is replaced by its Gaussian approximation (`approximation.py`).
"""
