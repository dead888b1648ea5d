"""The ProSGPV algorithm, on arrays: Algorithm 1 of Zuo, Stewart and Blume (2022).

1. Standardize the columns (`sample/standardize.py`).
2. Take as candidates the lasso's active set at the chosen lambda (`candidates.py`).
3. Refit the candidates without a penalty (`refit.py`).
4. Keep those whose second-generation p-value is zero (`screening.py`).

The options to refine that set, and to complete its terms, are our additions (`support.py`).
"""

from dataclasses import dataclass

import numpy as np

from prosgpv._errors import EstimationError
from prosgpv._types import Array, no_columns
from prosgpv.families import FAMILIES
from prosgpv.families.base import Family, Fit
from prosgpv.options import Method
from prosgpv.sample.problem import SelectionInput, TermHierarchy, UnscaledRows
from prosgpv.sample.sample import StandardizedSample
from prosgpv.sample.standardize import standardize
from prosgpv.selection.candidates import Candidates, find_candidates
from prosgpv.selection.joint import with_whole_terms
from prosgpv.selection.mixed import settle_variances
from prosgpv.selection.refit import refit
from prosgpv.selection.screening import Screening, screen
from prosgpv.selection.support import Support, find_support


@dataclass(frozen=True)
class Selection:
    """The support, which is the set of selected columns, and each step on the way to it."""

    sample: StandardizedSample
    candidates: Candidates
    candidate_fit: Fit
    screening: Screening
    support: Support

    @property
    def fit(self) -> Fit | None:
        """The fit of the support, if screening has made it already."""
        same = np.array_equal(self.support.columns, self.candidates.columns)
        return self.candidate_fit if same and self.sample.unwhitened is None else None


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
    if not len(sample.usable) and problem.treatment is None:
        where = "within the absorbed groups" if sample.is_absorbed else "in the rows used"
        raise EstimationError(f"Every predictor is constant {where}, so none can be selected.")
    candidates = find_candidates(sample, family, method, terms)
    fit = refit(sample, family, candidates.columns, method.variance, candidates.guess)
    screening = screen(sample, family, candidates.columns, fit, method, terms)
    support = find_support(sample, screening, fit, family, method, problem.hierarchy)
    return Selection(sample, candidates, fit, screening, support)


def prepare(problem: SelectionInput, family: Family, method: Method) -> StandardizedSample:
    """Standardize, and set aside the columns that cannot be used."""
    sample = standardize(problem.data, family, problem.keep, problem.withheld)
    return ready(problem, family, method, sample)


def ready(
    problem: SelectionInput, family: Family, method: Method, sample: StandardizedSample
) -> StandardizedSample:
    """Complete a sample's kept terms, and hold a mixed model's variances at their estimates."""
    if (terms := units(problem, method)) is not None:
        sample = with_whole_terms(sample, terms, problem.keep)
    if not sample.has_random_effects:
        return sample

    def as_asked(held: StandardizedSample) -> Array:
        return select(problem, family, method, held).support.columns

    def plainly(rows: UnscaledRows) -> Array:
        plain = SelectionInput(rows, no_columns(), None)
        return select(plain, FAMILIES["gaussian"], Method(refine=True)).support.columns

    return settle_variances(sample, family, terms, as_asked, plainly)


def units(problem: SelectionInput, method: Method) -> TermHierarchy | None:
    """Return the terms if each is screened by one joint test, and None if single columns are."""
    return problem.hierarchy if method.select == "joint" else None
