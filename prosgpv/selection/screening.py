"""Stage two: screen the candidates' intervals against the null region [-delta, delta].

A candidate's second-generation p-value is zero, and it is kept, if its interval misses that region:

    |estimate| > z * std_err + delta

By default the null bound delta is the mean of the candidates' standard errors (Zuo, Stewart and
Blume 2022). `_null_bound` has the other rules.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from prosgpv._errors import EstimationError
from prosgpv._types import Array, no_columns
from prosgpv.families.base import Family, Fit
from prosgpv.options import Method
from prosgpv.sample.problem import TermHierarchy
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.joint import term_estimates
from prosgpv.selection.term_tests import quality
from prosgpv.variance.base import comparable_model_cov

# About that of eight degrees of freedom. A rare level with fewer must not widen the others' bound.
_WIDEST_MARGIN = 2.5
_SINGULAR = (
    "null_bound='gvif' is undefined here: the candidates' covariance is singular, as when a level "
    "has one row or no events. Merge rare levels, or use null_bound='mean_se'."
)


@dataclass(frozen=True)
class Screening:
    """The candidates' intervals, `estimate` plus or minus `z * std_err`, and the null bound.

    If whole terms were screened, `row_of` holds the interval that each candidate belongs to.
    `untestable` holds the intervals that robust errors could not test.
    """

    candidates: Array
    estimate: Array
    std_err: Array
    z: Any  # one number, or with CR2 and survey errors a quantile of Student's t for each
    null_bound: float
    row_of: Array | None = None
    untestable: Array = field(default_factory=no_columns)

    @property
    def rows(self) -> Array:
        """The position of each candidate's interval."""
        return np.arange(len(self.candidates)) if self.row_of is None else self.row_of

    @property
    def heads(self) -> Array:
        """The first candidate of each interval."""
        return self.candidates[np.unique(self.rows, return_index=True)[1]]

    @property
    def clears(self) -> Array:
        """Whether each interval misses the null region, so that its SGPV is 0."""
        return np.abs(self.estimate) > self.z * self.std_err + self.null_bound


def screen(
    sample: StandardizedSample,
    family: Family,
    candidates: Array,
    fit: Fit,
    method: Method,
    terms: TermHierarchy | None,
) -> Screening:
    """Take an interval for each candidate, or each of their `terms`, and set the null bound."""
    at = fit.positions(candidates)
    z: Any = float(-special.ndtri(method.alpha / 2))
    margin: Any = 1.0  # how many standard errors each adds to the null bound
    if terms is None:
        row_of, cov = np.arange(len(candidates)), fit.cov[at][:, at]
        estimate, std_err, untestable = fit.params[at], np.sqrt(np.diag(cov)), no_columns()
        settled = ~np.isin(row_of, fit.diverged)
        if family.own_errors_are_a_floor:
            # With few events a sandwich is too small just where noise looks like signal. As in
            # `variance/hotelling.py`, the model's own error, at a mean weight of 1, is a floor.
            own = np.diag(comparable_model_cov(fit, family, sample.outcome))[at]
            std_err = np.maximum(std_err, np.sqrt(own))
        if fit.is_robust and method.variance.has_own_df and len(candidates):
            slopes = list(fit.hypothesis(candidates)[:, None])
            df, seen = quality(sample, family, candidates, fit, slopes).T
            # An error that rests on a single cluster means nothing, so its column must not pass.
            untestable = np.flatnonzero(seen < 1)
            std_err[untestable] = np.maximum(std_err, np.abs(estimate))[untestable]
            settled[untestable] = False
            z, margin = _students_quantiles(z, df)
    else:
        row_of = np.unique(terms.term_of[candidates], return_inverse=True)[1]
        found = term_estimates(sample, family, terms, candidates, fit)
        estimate, std_err, cov = found.estimate, found.std_err, found.cov
        settled, untestable = found.settled, found.untestable

    if not method.standardize:  # screen in the original units
        if len(estimate) < len(candidates):
            raise EstimationError(
                "standardize=False cannot be used with select='joint' here: a term of several "
                "columns has no units of its own. Leave one of them out."
            )
        units = sample.outcome.unit / sample.sd[candidates]
        estimate, std_err = estimate * units, std_err * units
    elif (by_column := _mixed_units(sample, method)) is not None:
        units = _of_each_interval(by_column, candidates, terms)
        estimate, std_err = estimate * units, std_err * units

    # Kept columns are not screened, so they have no say in the null bound. Nor has an estimate on
    # its way to infinity, whose standard error would swamp the others, unless there are no others.
    screened = np.ones(len(estimate), dtype=bool)
    if len(sample.kept):
        screened[row_of[np.isin(candidates, sample.kept)]] = False
    in_bound = screened & settled if (screened & settled).any() else screened
    errors = std_err * margin
    if method.null_bound == "gvif":
        errors = errors / _variance_inflation(cov, row_of, fit)
    return Screening(
        candidates,
        estimate,
        std_err,
        z=z,
        null_bound=_null_bound(sample, fit, errors[in_bound], method),
        row_of=None if terms is None else row_of,
        untestable=untestable[screened[untestable]],
    )


def _mixed_units(sample: StandardizedSample, method: Method) -> Array | None:
    """Return what a mixed model's slopes are multiplied by to be screened, if anything.

    A bound that is a mean of errors needs them per informative SD, as whitened rows give them. One
    that the user gives is the size of an effect, per ordinary SD.
    """
    if isinstance(method.null_bound, str):
        return sample.informative
    if (plain := sample.unwhitened) is None:
        return None
    return plain.sd / sample.sd * (sample.outcome.unit / plain.outcome.unit)


def _of_each_interval(shares: Array, candidates: Array, terms: TermHierarchy | None) -> Array:
    """Return each candidate's share, or each term's mean one: for a factor, over all its levels."""
    if terms is None:
        return shares[candidates]
    owner = np.r_[np.where(np.isin(terms.term_of, terms.cells), -1, terms.term_of), terms.cells]
    return np.array([shares[owner == k].mean() for k in np.unique(terms.term_of[candidates])])


def _students_quantiles(z: float, df: Array) -> tuple[Array, Array]:
    """Return the quantile of Student's t that matches z, and the null bound in standard errors.

    With independent rows, a candidate that has the mean standard error passes at z + 1. Here noise
    would reach t + 1 far more often. And more noise is a candidate, since the lasso's criterion
    does not know of the design effect. So the bound is set where half as much noise passes.
    """
    tails = special.ndtr(-z), special.ndtr(-z - 1) / 2
    at_z, to_pass = (-special.stdtrit(df, tail) for tail in tails)
    return at_z, np.minimum(to_pass - at_z, _WIDEST_MARGIN)


def _null_bound(sample: StandardizedSample, fit: Fit, std_err: Array, method: Method) -> float:
    """Return delta. For "gvif", `std_err` has been divided by the inflation factors already."""
    rule, n, p = method.null_bound, sample.nobs, len(sample.usable)
    if not isinstance(rule, str):
        return rule
    if rule in ("inflated", "deflated") and n <= p:
        raise EstimationError(
            f"null_bound={rule!r} uses log(n / p), so it needs more rows ({n}) than columns "
            f"({p}). Use null_bound='mean_se'."
        )
    if rule == "sigma":  # the residual SD over 12
        outcome = sample.outcome
        variance = fit.deviance / outcome.w.sum() * n / sample.residual_df(len(fit.params))
        return float(np.sqrt(variance) / 12 * (1 if method.standardize else outcome.unit))
    if not len(std_err):
        return np.nan
    mean = float(std_err.mean())
    if rule in ("mean_se", "gvif"):
        return mean
    return mean * float(np.log(n / p)) ** (0.5 if rule == "inflated" else -0.5)


def _variance_inflation(cov: Array, row_of: Array, fit: Fit) -> Array:
    """Return the variance inflation factor of each column or term.

    With R the correlation matrix of the estimates, a column's is its diagonal entry of inv(R). For
    a term of k columns we take the k-th root of Fox and Monette's (1992) generalized factor, which
    is the determinant of its block of inv(R) times that of its block of R.
    """
    if not (np.diag(cov) > 0).all():
        raise EstimationError(_SINGULAR)
    std_err = np.sqrt(np.diag(cov))
    correlation = cov / np.outer(std_err, std_err)
    if fit.clusters and len(cov) and np.linalg.matrix_rank(correlation) < len(cov):
        raise EstimationError(
            "null_bound='gvif' needs more clusters than candidates. Use null_bound='mean_se'."
        )
    try:
        inverse = np.linalg.inv(correlation)
    except np.linalg.LinAlgError:
        raise EstimationError(_SINGULAR) from None
    blocks = [np.ix_(row_of == row, row_of == row) for row in np.unique(row_of)]
    products = [inverse[block] @ correlation[block] for block in blocks]
    return np.exp([np.linalg.slogdet(product)[1] / len(product) for product in products])
