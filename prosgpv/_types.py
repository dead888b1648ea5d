"""Short names for the array types that pass between the stages."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def no_columns() -> Array:
    """Return an empty array of column positions."""
    return np.empty(0, dtype=np.intp)
