"""One-way clustered errors (Liang and Zeger 1986)."""

from collections.abc import Mapping
from typing import Any

from prosgpv._errors import EstimationError
from prosgpv._messages import check_choice
from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.families.data import Outcome
from prosgpv.variance.sandwich import Sandwich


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
                "cov_type='cluster' needs cov_kwds={'groups': a column name or array}."
            )
        if isinstance(groups, list | tuple) and len(groups) == 2:  # two columns, not two labels
            raise ValueError(
                "cov_kwds['groups'] has two entries, and two-way clustering is not offered. Give "
                "one column. If one grouping is nested in the other, as wards are in hospitals, "
                "give the outer one."
            )
        return {"groups": groups}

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
        return units / (units - 1) * (outcome.nobs - 1) / outcome.residual_df(size)
