"""`average_effect()`: the mean prediction with every row set to a value, against another.

| `rows.py`       | the rows to average over: the fit's, or new ones, in memory or on Dask |
| `quantities.py` | what is averaged: a mean, each class's probability, or a risk by a time |
| `scenarios.py`  | the sums of the predictions, by subgroup and value                     |
| `effect.py`     | the contrasts, their intervals, and the table                          |
"""
