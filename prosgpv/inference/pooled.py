"""What is reported of a model that was pooled over imputed copies, as in R's mice."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from prosgpv._types import Array
from prosgpv.families.base import FitStatistics
from prosgpv.selection.refit import between
from prosgpv.variance.wald import wald

_AVERAGED = ("scale", "dispersion", "nevents", "ncompeting", "concordance", "icc")


def degrees_of_freedom(share: Array, copies: int, complete: float) -> Array:
    """Return Barnard and Rubin's (1999) degrees of freedom.

    `share` is the share of the variance that imputation adds, and `complete` the degrees of
    freedom that complete data would have.
    """
    share = np.maximum(share, 1e-4)  # as mice has it
    large_sample = (copies - 1) / share**2
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    return large_sample * observed / (large_sample + observed)


def missing_information(share: Array, df: Array) -> Array:
    """Return the fraction of missing information (Rubin 1987)."""
    return share + (1 - share) * 2 / (df + 3)


def joint_test(params: Array, covs: Array, complete: float) -> tuple[float, float]:
    """Return the F statistic D1 (Li, Raghunathan and Rubin 1991), and its p-value.

    `params` and `covs` hold k estimates and their covariance in each of m copies. With b their
    mean, and W and B the covariances within and between the copies,

        r = (1 + 1 / m) trace(inv(W) B) / k,    D1 = b' inv(W) b / (k (1 + r))

    The paper's denominator degrees of freedom are for large samples. We hold them under those of
    `complete` data in the way of `degrees_of_freedom`.
    """
    (m, k), within = params.shape, covs.mean(axis=0)
    scale = np.sqrt(np.outer(np.diag(within), np.diag(within)))  # so that units cannot matter
    relative = np.linalg.lstsq(within / scale, between(params) / scale, rcond=None)[0]
    r = max(np.trace(relative) / k, 1e-12)
    statistic = wald(params.mean(axis=0), within) / (k * (1 + r))
    t = k * (m - 1)
    if t > 4:
        large_sample = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    else:
        large_sample = t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
    observed = (complete + 1) / (complete + 3) * complete / (1 + r)
    df = large_sample * observed / (large_sample + observed)
    return statistic, float(special.fdtrc(k, df, statistic))


def describe(copies: Sequence[FitStatistics]) -> FitStatistics:
    """Pool the statistics that have a pooled meaning. A likelihood has none."""
    values = {key: np.array([c.statistics[key] for c in copies]) for key in copies[0].statistics}
    found = {key: float(values[key].mean()) for key in _AVERAGED if key in values}
    if "scale" in found:
        found["sigma"] = float(np.sqrt(found["scale"]))
    with np.errstate(divide="ignore"):
        if "theta" in values:  # the harmonic mean, since a theta may be infinite
            found["theta"] = float(1 / np.mean(1 / values["theta"]))
        for key in ("rsquared", "rsquared_adj"):
            if key in values:  # average Fisher's z of the correlation R (Harel 2009)
                z = np.arctanh(np.sqrt(values[key].clip(0, 1)))
                found[key] = float(np.tanh(z.mean()) ** 2)
    cuts = [copy.thresholds for copy in copies if copy.thresholds is not None]
    by_term = zip(*(copy.random_cov for copy in copies), strict=True)
    return FitStatistics(
        found,
        thresholds=np.mean(cuts, axis=0) if cuts else None,
        random_cov=[np.mean(own, axis=0) for own in by_term],
    )
