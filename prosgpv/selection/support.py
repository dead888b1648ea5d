"""From the columns that passed the screen to the support: refinement, and whole terms."""

from dataclasses import dataclass

import numpy as np

from prosgpv._types import Array, no_columns
from prosgpv.families.base import Family, Fit
from prosgpv.families.parts import SIGMA
from prosgpv.options import Method
from prosgpv.sample.problem import TermHierarchy
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.refine import refine_linear
from prosgpv.selection.screening import Screening
from prosgpv.selection.stepwise import refine_stepwise


@dataclass(frozen=True)
class Support:
    """The selected columns, and the two sets that came before them."""

    passed: Array  # the candidates whose SGPV is zero, and the kept columns
    refined: Array  # the same after `refine=True`
    columns: Array  # the same with their terms completed, if whole terms are selected
    aliased: Array  # left out of `columns` for being combinations of the others


def find_support(
    sample: StandardizedSample,
    screening: Screening,
    fit: Fit,
    family: Family,
    method: Method,
    terms: TermHierarchy | None,
) -> Support:
    """Take the candidates whose SGPV is zero; then refine them and complete terms, if asked to."""
    passed = refined = sample.with_kept(screening.candidates[screening.clears[screening.rows]])
    if method.refine and len(sample.usable) and not fit.exact:
        refined = _refine(sample, family, method, terms, passed, (screening.candidates, fit))
    if terms is not None:
        wanted = np.intersect1d(terms.complete(refined), sample.usable)
        columns, aliased = sample.split_aliased(wanted)
        sample.require_room(columns if method.select == "joint" else wanted, method.select)
    elif method.refine:
        columns, aliased = sample.split_aliased(refined)
    else:  # the candidates are independent already
        columns, aliased = refined, no_columns()
    return Support(passed, refined, columns, aliased)


def _refine(
    sample: StandardizedSample,
    family: Family,
    method: Method,
    terms: TermHierarchy | None,
    start: Array,
    known: tuple[Array, Fit],
) -> Array:
    """Refine by exact updates where a plain linear model allows them, and otherwise by refits."""
    if family.scale is SIGMA:
        if method.select != "joint":
            terms = None  # single columns move, and their terms are completed afterwards
        single_columns = terms is None or terms.is_flat
        if single_columns and not method.variance.is_robust and not sample.copies:
            return refine_linear(sample, start)
    return refine_stepwise(sample, family, method.variance, start, terms, known)
