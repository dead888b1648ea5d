"""Stage one's lasso: its path, and the choice of lambda. Start at `tuning.tune`.

- `glmnet_solver` calls glmnet, and `path` prepares a sample for it.
- `criteria` holds the information criteria, and `cross_validation` the alternative to them.
- `short_path`, `exact` and `gathered` serve likelihood models: small, tall, and small on Dask.
"""
