"""The exact lasso of a likelihood model, from its deviance, score and information alone.

"Exact" means what glmnet gives when it is run to convergence: the same lambdas, and the same rule
for ending the path.

- `quadratic_lasso` has glmnet solve the lasso of the loss's quadratic approximation.
- `proximal_newton` repeats that step until it has the lasso of the loss itself.
- `ends` fits the two ends of the path.
- `partial_path` solves some points of the path, and forecasts the others.
- `search` solves only the points that are forecast to be near a criterion's minimum, for tall data.
- `follow` solves every point in turn. It is for data of any shape, where glmnet has no answer.
"""
