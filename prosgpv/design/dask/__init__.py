"""Building a design from a Dask DataFrame, one partition at a time."""
