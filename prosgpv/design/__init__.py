"""From formulas and tables to a checked matrix, and again for new data. The only user of patsy."""
