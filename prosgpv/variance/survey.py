"""Design-based errors of a complex survey (Binder 1983), as R's `svyglm` and `svycoxph`.

Let stratum h have n_h primary sampling units (PSUs), drawn with the sampling fraction f_h. With z
each PSU's total influence on the estimates, and m_h their mean in the stratum,

    cov = sum over h of (1 - f_h) n_h / (n_h - 1) sum((z - m_h)(z - m_h)')

n_h counts the PSUs of the whole design. One with no row in the fit, as outside a domain, has z = 0.
The design's degrees of freedom are the PSUs that have rows, less their strata. Each PSU carries its
share of them into a resample, which would otherwise lose nearly all with two PSUs in a stratum.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from prosgpv._messages import check_choice
from prosgpv._types import Array
from prosgpv.families.base import Family, Fit
from prosgpv.families.data import Outcome, RegressionData
from prosgpv.variance import hotelling
from prosgpv.variance.clustered import several_columns
from prosgpv.variance.sandwich import Sandwich
from prosgpv.variance.unit_sums import UnitSums, distinct_units

ROLES = ("groups", "strata", "fpc", "domain")


class Survey(Sandwich):
    """`Outcome.groups` holds each row's PSU and stratum; `sampling`, n_h, f_h and its PSU's df."""

    name = "survey"
    has_clusters = has_own_df = is_design_based = True
    tests_are_reported = False
    refuses = {  # noqa: RUF012
        "Dask": "the design is read from all the rows at once. Call .compute().",
        "absorb": (
            "the design's degrees of freedom cannot pay for many effects. Add C(group) to the "
            "formula and to keep=, or use cov_type='cluster'."
        ),
        "split": "half of the PSUs would leave most strata with only one. Leave out inference=.",
        "selective": (
            "its standard errors do not allow for strata, or for the design's degrees of freedom. "
            "Leave out inference=, and for one effect use treatment=."
        ),
    }

    @classmethod
    def read(cls, cov_kwds: Mapping[str, Any]) -> dict[str, Any]:
        for key, given in cov_kwds.items():
            check_choice("cov_kwds key", key, ROLES)
            if len(several_columns(given)) > 1:
                raise ValueError(
                    f"cov_kwds[{key!r}] takes one column. Of a design with several stages, give "
                    "the first."
                )
        given = {role: cov_kwds[role] for role in ROLES if cov_kwds.get(role) is not None}
        return {role: several_columns(values)[0] for role, values in given.items()}

    def fitted(self, family: Family) -> Family:
        return family.without_prior

    def clusters(self, outcome: Outcome) -> Array | None:
        return None if outcome.groups is None else outcome.groups[:, 0]

    def partial(self, rows: Array, outcome: Outcome) -> Any:
        assert outcome.groups is not None and outcome.sampling is not None
        psu, stratum = (distinct_units(labels)[1] for labels in outcome.groups.T)
        totals = UnitSums.of(psu, rows, np.asarray).result()
        a_row = np.zeros(len(totals), np.intp)  # of each PSU
        a_row[psu] = np.arange(len(psu))
        stratum, (count, fraction, df) = stratum[a_row], outcome.sampling[a_row].T
        present = np.bincount(stratum)
        count = np.maximum(count, present[stratum])  # a bootstrap can draw more than there were
        root = np.sqrt((1 - fraction) * count / np.maximum(count - 1, 1))[:, None]
        # The sum of (z - m)(z - m)' is that of z z', less n_h m m'.
        by_stratum = UnitSums.of(stratum, root * totals / np.sqrt(count)[:, None], np.asarray)
        scaled, means = root * totals, by_stratum.result()
        return scaled.T @ scaled - means.T @ means, max(round(df.sum()), 1)

    def finish(self, total: Any) -> Array:
        return total[0]

    def detail(self, total: Any) -> int:
        return total[1]  # the design's degrees of freedom

    def apply(self, family: Family, data: RegressionData, fit: Fit) -> Fit:
        """As in R, each slope costs a degree of freedom, and a survival model's are infinite."""
        robust = super().apply(family, data, fit)
        if family.kind.is_survival or not len(fit.params):
            return robust
        slopes = len(fit.params) - family.has_intercept
        return replace(robust, df=max(robust.sandwich.detail - slopes, 1))

    # The selection tests a term of k columns on d - k + 1 degrees of freedom, where d is the
    # design's (Korn and Graubard 1990). Many candidates would use up those of R's rule.

    @staticmethod
    def needs_own_test(fit: Fit, hypothesis: Array) -> bool:
        return True

    @staticmethod
    def quality(family: Family, data: RegressionData, fit: Fit, hypotheses: list[Array]) -> Array:
        return np.tile([float(fit.sandwich.detail), 1.0], (len(hypotheses), 1))

    test = staticmethod(hotelling.plain_test)
