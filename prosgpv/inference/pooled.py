"""What is reported of a model that was pooled over imputed copies, as in R's mice."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from prosgpv._types import Array
from prosgpv.families.base import FitStatistics
from prosgpv.selection.refit import between
from prosgpv.selection.wald import wald

_AVERAGED = ("scale", "dispersion", "nevents", "concordance")


def degrees_of_freedom(share: Array, copies: int, complete: float) -> Array:
    """Return Barnard and Rubin's (1999), from the share of variance that imputation adds."""
    share = np.maximum(share, 1e-4)  # as mice has it
    large = (copies - 1) / share**2
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    return large * observed / (large + observed)


def missing_information(share: Array, df: Array) -> Array:
    """Return the fraction of missing information."""
    return share + (1 - share) * 2 / (df + 3)


def joint_test(params: Array, covs: Array, complete: float) -> tuple[float, float]:
    """Return the F statistic D1 (Li, Raghunathan and Rubin 1991), and its p-value.

    Its denominator's degrees of freedom are held to those that the data could give.
    """
    (m, k), within = params.shape, covs.mean(axis=0)
    scale = np.sqrt(np.outer(np.diag(within), np.diag(within)))
    increase = max(
        np.trace(np.linalg.lstsq(within / scale, between(params) / scale, rcond=None)[0]) / k, 1e-12
    )
    statistic, t = wald(params.mean(axis=0), within) / (k * (1 + increase)), k * (m - 1)
    large = t * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2
    if t > 4:
        large = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    observed = (complete + 1) / (complete + 3) * complete / (1 + increase)
    return statistic, float(special.fdtrc(k, large * observed / (large + observed), statistic))


def describe(copies: Sequence[FitStatistics]) -> FitStatistics:
    """Pool the statistics that have a pooled meaning. A likelihood has none."""
    values = {key: np.array([c.statistics[key] for c in copies]) for key in copies[0].statistics}
    found = {key: float(values[key].mean()) for key in _AVERAGED if key in values}
    if "scale" in found:
        found["sigma"] = float(np.sqrt(found["scale"]))
    with np.errstate(divide="ignore"):
        if "theta" in values:
            found["theta"] = float(1 / np.mean(1 / values["theta"]))
        for key in values.keys() & {"rsquared", "rsquared_adj"}:  # on Fisher's scale (Harel 2009)
            found[key] = float(np.tanh(np.arctanh(np.sqrt(values[key].clip(0, 1))).mean()) ** 2)
    return FitStatistics(found, max((copy.cautions for copy in copies), key=len))
