"""Limits on the size of a design.

A short formula such as `y ~ .**3` or `zip:city` can ask for more memory than the machine has. Each
limit is checked before the work that it bounds, so the user gets an error and not a crash.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from patsy import Poly

from prosgpv.design.formula.expression import Source, label_of
from prosgpv.design.formula.parse import Formula

MOST_CELLS = 500_000_000  # rows times built columns, at 8 bytes each
MOST_SPLINE_COLUMNS = 1000
# patsy's choice of contrasts for a product of k factors takes about 4 ** k steps.
MOST_CROSSED = 10


def check_splines(formula: Formula, nrows: int) -> None:
    """Raise if the splines would have too many columns."""
    widths: dict[Source, int] = {e: e.spline_width for e in formula.expressions}
    for source, width in widths.items():
        if width > MOST_SPLINE_COLUMNS:
            raise ValueError(
                f"The design is too large: {label_of(source)!r} asks for {width:,} columns, and "
                f"the limit for one spline is {MOST_SPLINE_COLUMNS:,}. Lower its df."
            )
    if widths:
        check_cells(built_columns(formula, widths), nrows)


def built_columns(formula: Formula, widths: Mapping[Source, int]) -> int:
    """Return about how many columns must be built, given the width of each factor not plain."""
    return sum(
        math.prod(widths.get(source, 1) for source in term)
        for term in formula.terms
        if len(term) > 1 or term[0] in widths
    )


def check_cells(count: int, nrows: int) -> None:
    """Raise if `count` columns on `nrows` rows are too many to build."""
    if count * nrows > MOST_CELLS:
        raise ValueError(
            f"The design is too large: about {count:,} columns of factors, transforms and "
            f"interactions on {nrows:,} rows need {count * nrows // 125_000_000:,} GB, and the "
            f"limit is {MOST_CELLS:,} cells ({MOST_CELLS * 8e-9:.0f} GB). Cross fewer columns, or "
            "merge levels."
        )


def check_polynomial(label: str, contrast: Any, count: int) -> None:
    """Raise if polynomial contrasts for so many levels would overflow."""
    if contrast is not Poly and not isinstance(contrast, Poly):
        return
    scores = getattr(contrast, "scores", None)
    scores = np.arange(count) if scores is None else np.asarray(scores, dtype=float)
    # patsy raises the centred scores to each power up to count - 1. Floats end near 1e308.
    if (count - 1) * math.log10(max(np.abs(scores - scores.mean()).max(), 1)) > 308:
        raise ValueError(
            f"{label!r} has {count:,} levels, too many for polynomial contrasts. Use it as a "
            "number or in a spline, such as bs(x, df=4), or merge levels."
        )


def check_crossed(label: str, count: int) -> None:
    """Raise if one term crosses too many factors."""
    if count > MOST_CROSSED:
        raise ValueError(
            f"The design is too large: {label[:80]!r} crosses {count} factors or booleans, and "
            f"the limit is {MOST_CROSSED}. Cross fewer, or write a product of booleans in I()."
        )
