"""The held-out deviance along a lasso path, for `criterion="cv"`."""

from dataclasses import replace

import numpy as np

from prosgpv._errors import EstimationError
from prosgpv._progress import report
from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.options import Method
from prosgpv.sample import resampling
from prosgpv.sample.problem import UnscaledRows
from prosgpv.sample.sample import StandardizedRows, StandardizedSample
from prosgpv.sample.standardize import standardize
from prosgpv.selection.lasso.path import lasso_path, predictor

_FOLDS = 10


def cross_validate(
    lambdas: Array, sample: StandardizedSample, family: Family, judge: Family, method: Method
) -> Array:
    """Return the held-out deviance per row at each lambda, by the loss of `judge`.

    A fold's deviance is that of all rows less that of the training rows, which also suits Cox's
    partial likelihood (Verweij and van Houwelingen 1993).
    """
    observed = sample.observed
    assert isinstance(observed, StandardizedRows)
    outcome = observed.outcome
    rows, rng = UnscaledRows(observed.X, outcome), np.random.default_rng(method.seed)
    total = np.zeros(len(lambdas))
    for train, fold in resampling.training_sets(rows, family, method.variance, _FOLDS, rng):
        report("cross-validation")
        try:
            part = standardize(fold, family, sample.kept)
        except EstimationError as error:
            raise EstimationError(
                "criterion='cv' left a fold with too few rows or events to fit. "
                "Use another criterion."
            ) from error
        # Each fold sees the same columns, though one that lacks a level makes others aliased.
        usable = np.setdiff1d(sample.usable, part.constant)
        part = replace(part, usable=usable, kept=np.intersect1d(sample.kept, usable))
        part = replace(part, informative=sample.informative)
        if len(part.usable) == len(part.kept):
            continue
        unit = part.outcome.unit  # a linear model's fold has an outcome SD of its own
        path = lasso_path(part, family, lambdas / unit)
        eta = predictor(path, replace(observed, mean=part.mean, sd=part.sd)) * unit + part.y_mean
        with np.errstate(over="ignore", invalid="ignore"):
            loss = judge.deviance(eta, outcome) - judge.deviance(eta[train], fold.outcome)
        total[: len(loss)] += loss
        total[len(loss) :] = np.nan  # glmnet did not reach these lambdas in this fold
    return total / sample.nobs
