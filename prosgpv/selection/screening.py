"""Stage two: refit the candidates, and screen their intervals against the null region."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from prosgpv._types import Array
from prosgpv.families.base import Covariance, Family, Fit
from prosgpv.options import Method
from prosgpv.sample.standardize import Sample, Standardized


@dataclass(frozen=True)
class Screening:
    """The candidates' intervals, `estimate` plus or minus `z * std_err`, and the null bound."""

    candidates: Array
    estimate: Array
    std_err: Array
    z: float
    null_bound: float

    @property
    def clears(self) -> Array:
        """Whether each interval misses the null region, so that its SGPV is 0."""
        return np.abs(self.estimate) > self.z * self.std_err + self.null_bound


def rows_for(sample: Sample, covariance: Covariance) -> Standardized:
    """Return the rows to refit on: robust errors need the observations themselves."""
    if covariance.kind == "nonrobust":
        return sample.rows
    assert sample.observed is not None
    groups = sample.observed.outcome.groups
    if groups is not None and np.ptp(groups) == 0:
        raise ValueError("cov_kwds['groups'] has one cluster in the rows used; it needs several.")
    return sample.observed


def refit(sample: Sample, family: Family, columns: Array, covariance: Covariance) -> Fit:
    """Fit some standardized columns with no penalty."""
    rows = rows_for(sample, covariance)
    return family.fit(rows.columns(columns), rows.outcome, covariance)


def screening_units(sample: Sample, columns: Array, method: Method) -> Array:
    """Return what turns standardized slopes into those that are screened."""
    if method.standardize:
        return np.ones(len(columns))
    return sample.rows.outcome.unit / sample.sd[columns]


def screen(
    sample: Sample, family: Family, candidates: Array, method: Method
) -> tuple[Screening, Fit]:
    """Refit the candidates and set the null bound."""
    fit = refit(sample, family, candidates, method.covariance)
    first, units = int(family.has_intercept), screening_units(sample, candidates, method)
    cov = fit.cov[first:, first:]
    std_err = np.sqrt(np.diag(cov)) * units
    counted = ~np.isin(candidates, sample.kept)
    # An estimate on its way to infinity has a standard error that would swamp the others.
    settled = counted.copy()
    settled[fit.diverged] = False
    bound = _null_bound(sample, fit, cov, std_err, settled if settled.any() else counted, method)
    z = float(-special.ndtri(method.alpha / 2))
    return Screening(candidates, fit.params[first:] * units, std_err, z, bound), fit


def _null_bound(
    sample: Sample, fit: Fit, cov: Array, std_err: Array, counted: Array, method: Method
) -> float:
    rule, n, p = method.null_bound, sample.nobs, len(sample.usable)
    if not isinstance(rule, str):
        return rule
    if rule in ("inflated", "deflated") and n <= p:
        raise ValueError(
            f"null_bound={rule!r} uses log(n / p), so it needs more rows ({n}) than columns "
            f"({p}). Use null_bound='mean_se'."
        )
    if rule == "sigma":
        outcome = sample.rows.outcome
        variance = fit.deviance / outcome.w.sum() * n / (n - len(fit.params))
        return float(np.sqrt(variance) / 12 * (1 if method.standardize else outcome.unit))
    if not counted.any():
        return np.nan
    if rule == "gvif":
        return float((std_err / _inflation(cov, fit))[counted].mean())
    mean = float(std_err[counted].mean())
    if rule == "mean_se":
        return mean
    return mean * float(np.log(n / p)) ** (0.5 if rule == "inflated" else -0.5)


def _inflation(cov: Array, fit: Fit) -> Array:
    spread = np.sqrt(np.diag(cov))
    correlation = cov / np.outer(spread, spread)
    if fit.cov_type == "cluster" and np.linalg.matrix_rank(correlation) < len(cov):
        raise ValueError(
            "null_bound='gvif' needs more clusters than candidates. Use null_bound='mean_se'."
        )
    return np.diag(np.linalg.inv(correlation))
