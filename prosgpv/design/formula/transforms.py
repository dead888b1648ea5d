"""patsy's stateful transforms: what they learn from some rows, and from several sets of rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from patsy.splines import BS
from patsy.state import Center, Standardize

MERGEABLE = (Center, Standardize)
# SciPy evaluates B-splines in a buffer of fixed size. A higher degree overruns it, and crashes.
HIGHEST_DEGREE = 19

State = dict[str, Any]


def class_of(function: Any) -> type | None:
    """Return the class behind a stateful transform, or None for any other value."""
    return getattr(function, "__patsy_stateful_transform__", None) if callable(function) else None


def is_own(kind: type) -> bool:
    """Tell whether a transform's class is patsy's own."""
    return kind.__module__.startswith("patsy.")


def is_patsys(function: Any) -> bool:
    """Tell whether a value is one of patsy's own stateful transforms."""
    return (kind := class_of(function)) is not None and is_own(kind)


def learn(transform: Any, *args: Any, **kwargs: Any) -> State:
    """Return the state of a new transform that has seen these arguments."""
    if type(transform) is Standardize:  # patsy goes through the rows one by one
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
    """Combine what a `MERGEABLE` transform learnt from separate rows."""
    total = {key: sum(state[key] for state in states) for key in states[0]}
    if "current_n" in total:
        mean = sum(s["current_n"] * s["current_mean"] for s in states) / total["current_n"]
        between = sum(s["current_n"] * (s["current_mean"] - mean) ** 2 for s in states)
        total |= {"current_mean": mean, "current_M2": total["current_M2"] + between}
    return total
