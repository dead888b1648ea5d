"""Reading the caller's table, whichever library holds it and however its columns are stored.

The same data must give the same fit from pandas, polars, Arrow, Dask, a dict or a matrix.

    table           a `Table`: named columns, read from any of those containers
    columns         one column: its kind, its missing values, its labels as integer codes
    byte_labels     bytes, which are read as text
    category_order  whether the order of a column's categories was chosen by the user
    precision       float32 columns, in which 5.7 is not quite 5.7
    text_checks     text that is really numbers, dates or identifiers
    label_patterns  labels that are really missing values, or value labels among numbers
"""
