"""Algorithm 1 of the paper, on arrays."""

from dataclasses import dataclass

import numpy as np

from prosgpv.families.base import Family, Fit
from prosgpv.options import Method
from prosgpv.sample.problem import SelectionInput, TermHierarchy
from prosgpv.sample.sample import StandardizedSample
from prosgpv.sample.standardize import standardize
from prosgpv.selection.candidates import Candidates, find_candidates
from prosgpv.selection.joint import by_terms
from prosgpv.selection.refit import refit
from prosgpv.selection.screening import Screening, screen
from prosgpv.selection.support import Support, improve


@dataclass(frozen=True)
class Selection:
    """The support, and each step on the way to it."""

    sample: StandardizedSample
    candidates: Candidates
    candidate_fit: Fit
    screening: Screening
    support: Support

    @property
    def fit(self) -> Fit | None:
        """The fit of the support, if screening has made it already."""
        same = np.array_equal(self.support.columns, self.candidates.columns)
        return self.candidate_fit if same else None


def select(
    problem: SelectionInput,
    family: Family,
    method: Method,
    sample: StandardizedSample | None = None,
) -> Selection:
    """Standardize, find candidates, refit them, and keep those whose SGPV is zero.

    `sample` stands for the problem's data, if that is standardized already.
    """
    terms = units(problem, method)
    sample = sample or prepare(problem, family, method)
    candidates = find_candidates(sample, family, method, terms)
    fit = refit(sample, family, candidates.columns, method.covariance, candidates.guess)
    screening = screen(sample, family, candidates.columns, fit, method, terms)
    support = improve(sample, screening, fit, family, method, problem.hierarchy)
    return Selection(sample, candidates, fit, screening, support)


def prepare(problem: SelectionInput, family: Family, method: Method) -> StandardizedSample:
    """Standardize, and set aside the columns that cannot be used."""
    sample = standardize(problem.data, family, problem.keep, problem.width)
    return by_terms(sample, terms, problem.keep) if (terms := units(problem, method)) else sample


def units(problem: SelectionInput, method: Method) -> TermHierarchy | None:
    """Return the terms if each is screened as one thing, and None if columns are."""
    return problem.hierarchy if method.select == "joint" else None
