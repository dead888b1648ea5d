"""One-way clustered errors (Liang and Zeger 1986)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from prosgpv._errors import EstimationError
from prosgpv._messages import check_choice
from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.families.data import Outcome
from prosgpv.families.fixed_effects import FixedEffects, is_nested
from prosgpv.variance.sandwich import Sandwich

_MOST_COLUMNS = 12
SECOND_WAY = "second groups"  # the role of two-way clusters' other column


class Clustered(Sandwich):
    """With G clusters and k coefficients, statsmodels' factor is G / (G - 1) * (n - 1) / (n - k).

    Survival models have none, as in R and statsmodels (Lin and Wei 1989).
    """

    name = "cluster"
    has_clusters = True

    @classmethod
    def read(cls, cov_kwds: Mapping[str, Any]) -> dict[str, Any]:
        for key in cov_kwds:
            check_choice("cov_kwds key", key, ("groups", "use_correction"))
        if (groups := cov_kwds.get("groups")) is None:
            raise ValueError(
                f"cov_type={cls.name!r} needs cov_kwds={{'groups': a column name or array}}."
            )
        if len(ways := several_columns(groups)) > 2:
            raise ValueError(
                f"cov_kwds['groups'] has {len(ways)} columns, and errors can be clustered one way "
                "or two. Of nested groupings, such as wards in hospitals, give only the outer one."
            )
        return dict(zip(("groups", SECOND_WAY), ways, strict=False))

    def clusters(self, outcome: Outcome) -> Array | None:
        return outcome.groups

    def correction(self, family: Family, outcome: Outcome, size: int, units: int) -> float:
        if units == 1:
            raise EstimationError(
                "cov_kwds['groups'] has one cluster in the rows used, and clustered errors need "
                "several. Check that column, or use cov_type='HC0'."
            )
        if not self.use_correction or family.kind.is_survival:
            return 1.0
        return units / (units - 1) * (outcome.nobs - 1) / _residual_df(outcome, size)


def _residual_df(outcome: Outcome, size: int) -> int:
    """Return n - k. As in fixest, absorbed effects that are nested in clusters count as one."""
    df = outcome.residual_df(size)
    if outcome.absorbed is None:
        return df
    ways = np.asarray(outcome.groups).reshape(len(outcome.y), -1).T
    nested = [any(is_nested(codes, way) for way in ways) for codes in outcome.absorbed.T]
    return df + FixedEffects(outcome.absorbed[:, nested], outcome.w).rank - 1 if any(nested) else df


def several_columns(given: Any) -> list[Any]:
    """Split an option into its columns, each a name or an array. One of those stays whole."""
    if len(getattr(given, "shape", ())) == 2 and given.shape[1] > 1:  # a frame, or a matrix
        if hasattr(given, "iloc"):
            return [given.iloc[:, k] for k in range(given.shape[1])]
        return list(np.asarray(given).T)
    # A list may also hold one column's labels. Those are many, and some are repeated.
    if isinstance(given, list | tuple) and 0 < len(given) <= _MOST_COLUMNS:
        names = [one for one in given if isinstance(one, str)]
        is_column = (isinstance(one, str) or np.ndim(one) == 1 for one in given)
        if len(given) <= 2 or (all(is_column) and len(set(names)) == len(names)):
            return list(given)
    return [given]
