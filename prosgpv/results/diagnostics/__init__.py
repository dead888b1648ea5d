"""`plot_diagnostics()`: what to look at before a model is believed.

rows      each row's residuals, leverage and influence
panels    which plots suit a model, and their numbers; `report/diagnostics.py` draws them
"""
