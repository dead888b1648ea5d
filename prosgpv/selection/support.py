"""From the columns that passed the screen to the support: refinement, and whole terms."""

from dataclasses import dataclass

import numpy as np

from prosgpv._types import Array, no_columns
from prosgpv.families.base import Family, Fit
from prosgpv.options import Method
from prosgpv.sample.problem import TermHierarchy
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.refine import refine
from prosgpv.selection.screening import Screening
from prosgpv.selection.stepwise import search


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
    sample: StandardizedSample,
    screening: Screening,
    fit: Fit,
    family: Family,
    method: Method,
    terms: TermHierarchy | None,
) -> Support:
    """Take the candidates whose SGPV is zero; then refine them and complete terms, if asked to."""
    passed = refined = sample.with_kept(screening.candidates[screening.clears[screening.rows]])
    if method.refine and not fit.exact:
        # Linear models move single columns, unless terms are screened as one thing.
        units = None if family.estimates_sigma and method.select != "joint" else terms
        single = units is None or (units.is_flat and method.select == "joint")
        if (
            family.estimates_sigma
            and single
            and method.cov_type == "nonrobust"
            and not sample.copies
        ):
            refined = refine(sample, passed)
        else:
            known = screening.candidates, fit
            refined = search(sample, family, method.covariance, passed, units, known)
    if terms is None:
        columns, aliased = (
            sample.split_aliased(refined) if method.refine else (refined, no_columns())
        )
        return Support(passed, refined, columns, aliased)
    wanted = np.intersect1d(terms.complete(refined), sample.usable)
    columns, aliased = sample.split_aliased(wanted)
    sample.require_room(columns if method.select == "joint" else wanted, method.select)
    return Support(passed, refined, columns, aliased)
