"""From the columns that passed the screen to the support: refinement, and whole terms."""

from dataclasses import dataclass

import numpy as np

from prosgpv._types import Array, no_columns
from prosgpv.families.base import Fit
from prosgpv.options import Method
from prosgpv.sample.problem import Hierarchy
from prosgpv.sample.standardize import Sample
from prosgpv.selection.refine import refine
from prosgpv.selection.screening import Screening


@dataclass(frozen=True)
class Support:
    """The selected `columns`, and the two sets before them.

    `aliased` holds the columns that a term would have brought, had they said anything new.
    """

    passed: Array
    refined: Array
    columns: Array
    aliased: Array


def improve(
    sample: Sample, screening: Screening, fit: Fit, hierarchy: Hierarchy | None, method: Method
) -> Support:
    """Take the candidates whose SGPV is zero; then refine them and complete terms, if asked to."""
    passed = np.union1d(screening.candidates[screening.clears], sample.kept)
    refined = refine(sample, passed) if method.refine and not fit.exact else passed
    if hierarchy is None:
        return Support(passed, refined, refined, no_columns())
    wanted = np.intersect1d(hierarchy.complete(refined), sample.usable)
    if len(wanted) > sample.nobs - 2:
        raise ValueError(
            f"select='terms' brings in {len(wanted)} columns, too many for {sample.nobs} "
            "rows. Merge rare levels, or use select='columns'."
        )
    return Support(passed, refined, *sample.split_aliased(wanted))
