"""Algorithm 1 of the paper, on arrays."""

from dataclasses import dataclass

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family, Fit
from prosgpv.options import Method
from prosgpv.sample.moments import Moments
from prosgpv.sample.standardize import Rows, Sample, standardize
from prosgpv.selection.lasso.tuning import TunedPath, find_candidates
from prosgpv.selection.refine import refine
from prosgpv.selection.screening import Screening, screen


@dataclass(frozen=True)
class Hierarchy:
    """The term of each column, and for each interaction the terms that it contains."""

    term_of: Array
    contained: Array  # rows of (interaction, lower-order term)

    def complete(self, support: Array) -> Array:
        """Return every column of the terms that `support` touches or contains."""
        terms = self.term_of[support]
        lower = self.contained[np.isin(self.contained[:, 0], terms), 1]
        return np.flatnonzero(np.isin(self.term_of, np.union1d(terms, lower)))


@dataclass(frozen=True)
class Problem:
    """What selection needs to know: the data, the kept columns and, to select terms, those."""

    data: Rows | Moments
    keep: Array
    hierarchy: Hierarchy | None


@dataclass(frozen=True)
class Selection:
    """The support, and each step on the way to it."""

    sample: Sample
    path: TunedPath | None
    screening: Screening
    candidate_fit: Fit
    passed: Array
    refined: Array
    support: Array
    aliased: Array

    @property
    def fit(self) -> Fit | None:
        """The fit of the support, if screening has made it already."""
        same = np.array_equal(self.support, self.screening.candidates)
        return self.candidate_fit if same else None


def select(problem: Problem, family: Family, method: Method) -> Selection:
    """Standardize, find candidates, and keep those whose SGPV is zero."""
    sample = standardize(problem.data, family, problem.keep)
    if not len(sample.usable):
        raise ValueError("Every predictor is constant in the rows used, so none can be selected.")

    found, path = find_candidates(sample, family, method)
    candidates = sample.independent(found)
    screening, fit = screen(sample, family, candidates, method)
    passed = np.union1d(candidates[screening.clears], sample.kept)

    wanted = refined = refine(sample, passed) if method.refine and not fit.exact else passed
    support = refined
    if problem.hierarchy is not None:
        wanted = np.intersect1d(problem.hierarchy.complete(refined), sample.usable)
        if len(wanted) > sample.nobs - 2:
            raise ValueError(
                f"select='terms' brings in {len(wanted)} columns, too many for {sample.nobs} "
                "rows. Merge rare levels, or use select='columns'."
            )
        support = sample.independent(wanted)
    aliased = {*sample.aliased, *(set(found) - set(candidates)), *(set(wanted) - set(support))}
    left_out = np.array(sorted(aliased - set(support)), dtype=np.intp)
    return Selection(sample, path, screening, fit, passed, refined, support, left_out)
