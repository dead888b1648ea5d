"""The lasso path and the choice of lambda. Only `solver` uses glmnet."""
