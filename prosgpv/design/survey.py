"""Reading a survey's design: its strata, its sampling units (PSUs), and the domain.

The design is that of the whole table. A PSU counts even if none of its rows is in the fit, because
they lie outside the domain or have missing values.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._messages import listing
from prosgpv._types import Array
from prosgpv.design.tables import columns
from prosgpv.design.tables.table import Table

NOT_LABELS = ("fpc", "domain")  # of the roles


def outside_domain(table: Table, name: str) -> Array:
    """Mark the rows that are known to lie outside the subpopulation."""
    series = table.series(name)
    values = columns.floats(series) if columns.kind_of(series) == "number" else np.array([2.0])
    if not np.isin(values[~np.isnan(values)], (0, 1)).all():
        raise ValueError(
            f"The domain ({name!r}) must be True for the rows of the subpopulation, and False for "
            "the others, as data['age'] >= 20 is."
        )
    if not (values == 1).any():
        raise ValueError(f"The domain ({name!r}) is True in no row.")
    return values == 0


def read_design(roles: Mapping[str, str], table: Table, rows: Array | None) -> dict[str, Any]:
    """Return the fields `groups` and `sampling` of some rows' outcome."""
    used = slice(None) if rows is None else rows

    def codes(role: str, default: Array) -> Array:
        return table.coded(roles[role]).codes.astype(np.int64) if role in roles else default

    stratum = codes("strata", np.zeros(len(table), np.int64))
    label = codes("groups", codes("subject", np.arange(len(table))))
    known = (stratum >= 0) & (label >= 0)
    # Surveys often number the PSUs anew in each stratum.
    psu, width = np.full(len(table), -1), label.max() + 1
    psu[known], pairs = pd.factorize(stratum[known] * width + label[known])
    count = np.bincount(pairs // width, minlength=stratum.max() + 1)[stratum[used]]
    fraction = np.zeros(len(count))
    if "fpc" in roles:
        if columns.is_missing(table.series(roles["fpc"]))[known].any():
            raise ValueError(f"fpc ({roles['fpc']!r}) has missing values. Give one for every row.")
        fraction = _sampling_fraction(roles["fpc"], table, stratum, used, count)
    groups = np.column_stack([psu[used], stratum[used]])
    present = np.bincount(pairs[np.unique(psu[used])] // width)[stratum[used]]
    return {"groups": groups, "sampling": np.column_stack([count, fraction, 1 - 1 / present])}


def _sampling_fraction(name: str, table: Table, stratum: Array, used: Any, count: Array) -> Array:
    """Read `fpc` as R does: as fractions if none is over 1, and otherwise as population sizes."""
    if columns.kind_of(series := table.series(name)) != "number":
        raise TypeError(f"fpc ({name!r}) must be numbers: population sizes or sampling fractions.")
    values = columns.floats(series)
    own = values[used]
    fraction = own if np.nanmax(values) <= 1 else count / np.maximum(own, 1e-300)
    if not ((fraction >= 0) & (fraction <= 1)).all():
        raise ValueError(
            f"fpc ({name!r}) must be the number of PSUs in the stratum's population, which is at "
            "least the number in the sample, or else the sampling fraction, from 0 to 1."
        )
    ends = pd.Series(own).groupby(stratum[used]).agg(["min", "max"])
    if not np.allclose(ends["min"], ends["max"], rtol=1e-6, atol=0):
        raise ValueError(f"fpc ({name!r}) varies within a stratum. It must have one value in each.")
    return fraction


def refuse_lonely_psus(
    roles: Mapping[str, str], table: Table, groups: Array, sampling: Array
) -> None:
    """Raise if a stratum in use has one PSU, unless that was certain to be drawn."""
    count, fraction, _ = sampling.T
    if np.ptp(groups[:, 0]) == 0 and count[0] > 1:
        raise ValueError(
            "All the rows of the fit lie in one PSU, and errors need two or more. Widen the domain."
        )
    if (fraction == 1).all():
        raise ValueError(
            f"By fpc ({roles['fpc']!r}), the sample is the whole population, so there is no "
            "sampling error. Leave it out."
        )
    if not len(lonely := np.unique(groups[(count < 2) & (fraction < 1), 1])):
        return
    if "strata" not in roles:
        raise ValueError("The survey has a single PSU, and its errors need two or more.")
    labels = [columns.plain_label(table.coded(roles["strata"]).labels[k]) for k in lonely]
    raise ValueError(
        f"These strata of {roles['strata']!r} have a single PSU, so their variance cannot be "
        f"estimated: {listing(labels)}. If you took a part of the table first, pass all of it with "
        "cov_kwds['domain'] instead. Otherwise merge each with a similar stratum or, if its PSU "
        "was certain to be drawn, say so with cov_kwds['fpc']."
    )
