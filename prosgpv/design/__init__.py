"""From a formula and a table to a checked design matrix, and again for new data.

This is the work of R's `model.frame` and `model.matrix`, and the only layer that uses patsy.
`inputs` is the way in, and `design.Design` is what comes out. `build` takes these steps:

    tables/          read the caller's data, whichever library holds it
    formula/         parse the formula, and look up its names
    spec             choose the family, and the columns for weights, clusters and other roles
    column_profile   find the complete rows, and the columns that cannot be predictors
    imputation/      check and stack multiply imputed copies, if that is what was given
    coding/          learn levels and knots, and build the columns, the outcome and the offset

`distributions` summarizes the selected variables, for their effects. `dask/` takes the same steps
on a Dask DataFrame, a partition at a time.

Two words recur. A *source* is a column or an expression that the formula uses. A *plain* column
holds numbers that enter the design as they are; those are read in bulk, which keeps a table of
thousands of columns fast.
"""
