"""Multiply imputed data, which the user passes as a list of completed copies of one table.

The copies are stacked, so that they share one coding and one selection. `inference.pooled` then
fits the selected model to each copy, and combines the fits by Rubin's rules.

    imputed_tables  reads the copies, and checks that they hold the same observations
    missing_levels  deals with a level that occurs in some copies and not in others
    long_table      catches the mistake of passing the copies as one long table
"""
