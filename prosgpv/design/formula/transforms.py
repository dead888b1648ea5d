"""patsy's stateful transforms, and what they learn from the training rows.

`center(x)` learns a mean, `standardize(x)` a mean and a variance, and a spline such as `bs(x)` its
knots. New rows must be transformed with those same values. patsy keeps them in objects that cannot
be saved, so we keep each object's attributes, as a plain dict called its state.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from patsy.splines import BS
from patsy.state import Center, Standardize

MERGEABLE = (Center, Standardize)  # their states are sums, so Dask's partitions can learn apart
# SciPy evaluates B-splines in a buffer of fixed size. A higher degree overruns it, and crashes.
HIGHEST_DEGREE = 19

State = dict[str, Any]


def class_of(function: Any) -> type | None:
    """Return the class behind a stateful transform, or None for any other value."""
    return getattr(function, "__patsy_stateful_transform__", None) if callable(function) else None


def is_patsy_class(kind: type) -> bool:
    """Tell whether a transform's class comes with patsy, and was not written by the user."""
    return kind.__module__.startswith("patsy.")


def is_from_patsy(function: Any) -> bool:
    """Tell whether a value is a stateful transform that comes with patsy."""
    kind = class_of(function)
    return kind is not None and is_patsy_class(kind)


def learn(transform: Any, *args: Any, **kwargs: Any) -> State:
    """Return the state of a new transform that has seen these arguments."""
    if type(transform) is Standardize:  # patsy's own loop over the rows is slow
        x = np.asarray(args[0], dtype=float).reshape(len(args[0]), -1)
        mean = x.mean(axis=0)
        return {"current_n": len(x), "current_mean": mean, "current_M2": ((x - mean) ** 2).sum(0)}
    if isinstance(transform, BS):
        degree = args[3] if len(args) > 3 else kwargs.get("degree", 3)
        if degree > HIGHEST_DEGREE:
            raise ValueError(
                f"degree={degree} is above the limit of {HIGHEST_DEGREE}. For a more flexible "
                "curve, keep degree=3 and raise df"
            )
    transform.memorize_chunk(*args, **kwargs)
    transform.memorize_finish()
    return dict(vars(transform))


def merge(states: Sequence[State]) -> State:
    """Combine the states that a `MERGEABLE` transform learnt from separate sets of rows.

    `center` keeps a count and a sum, which add up. `standardize` keeps a count n, a mean, and the
    sum of squares about it, M2. As in an analysis of variance, the total is within plus between:
    M2 = sum(M2_k) + sum(n_k * (mean_k - mean) ** 2).
    """
    total = {key: sum(state[key] for state in states) for key in states[0]}
    if "current_n" in total:
        mean = sum(s["current_n"] * s["current_mean"] for s in states) / total["current_n"]
        between = sum(s["current_n"] * (s["current_mean"] - mean) ** 2 for s in states)
        total |= {"current_mean": mean, "current_M2": total["current_M2"] + between}
    return total
