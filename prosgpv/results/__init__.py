"""The results of a fit: their numbers, summary, predictions, plots and saved form."""
