"""Algorithm 1 of the paper, on arrays."""

from dataclasses import dataclass

import numpy as np

from prosgpv.families.base import Family, Fit
from prosgpv.options import Method
from prosgpv.sample.problem import Problem
from prosgpv.sample.standardize import Sample, standardize
from prosgpv.selection.candidates import Candidates, find_candidates
from prosgpv.selection.screening import Screening, screen
from prosgpv.selection.support import Support, improve


@dataclass(frozen=True)
class Selection:
    """The support, and each step on the way to it."""

    sample: Sample
    candidates: Candidates
    candidate_fit: Fit
    screening: Screening
    support: Support

    @property
    def fit(self) -> Fit | None:
        """The fit of the support, if screening has made it already."""
        same = np.array_equal(self.support.columns, self.candidates.columns)
        return self.candidate_fit if same else None


def select(problem: Problem, family: Family, method: Method) -> Selection:
    """Standardize, find candidates, refit them, and keep those whose SGPV is zero."""
    sample = standardize(problem.data, family, problem.keep)
    candidates = find_candidates(sample, family, method)
    screening, fit = screen(sample, family, candidates.columns, method)
    support = improve(sample, screening, fit, problem.hierarchy, method)
    return Selection(sample, candidates, fit, screening, support)
