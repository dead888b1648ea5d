"""Turning a formula's terms into numeric columns, for the training rows and for new ones.

The predictors, in the order of the work:

    evaluation      the values of one source (a column or an expression), checked
    rowwise         whether a row's value depends on other rows, which would spoil prediction
    factors         a `Factor`: a source with what it learnt in training, such as levels or knots
    layout          which columns each term gets, by patsy's rules for contrasts
    column_builder  multiplies the factors' columns; it is saved with the results, to predict
    limits          refuses a design that is too large, before it is built

`outcome` and `offsets_strata` read the rest of the model. `export` writes the selected terms back
out, as a formula for statsmodels and as names for a table.

Throughout, `rows` holds positions in a table, and None stands for all its rows.
"""
