"""Selecting and then estimating, in the way that `inference` asks for."""

from dataclasses import dataclass, replace

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family, Fit
from prosgpv.inference.final import FinalModel, final_covariance, final_model
from prosgpv.inference.selective import truncation
from prosgpv.options import Method
from prosgpv.sample import resampling
from prosgpv.sample.problem import Problem, Rows
from prosgpv.sample.sample import Sample
from prosgpv.sample.standardize import standardize
from prosgpv.selection.algorithm import Selection, select
from prosgpv.selection.refit import refit


@dataclass(frozen=True)
class Estimated:
    """A selection and its final model, which is `fit` on `sample`, from these `rows` if not all."""

    selection: Selection
    final: FinalModel
    sample: Sample
    fit: Fit
    rows: Array | None


def estimate(problem: Problem, family: Family, method: Method) -> Estimated:
    """Select, and fit the final model."""
    if method.inference == "split":
        return _split(problem, family, method)
    selection = select(problem, family, method)
    sample, support = selection.sample, selection.support.columns
    fit = selection.fit or refit(
        sample, family, support, method.covariance, selection.candidates.guess
    )
    final = final_model(sample, family, support, fit)
    if method.inference == "selective" and not fit.exact:
        final = replace(final, truncation=truncation(problem, family, method, selection, final))
    return Estimated(selection, final, sample, fit, None)


def _split(problem: Problem, family: Family, method: Method) -> Estimated:
    """Select on half of the rows, so that the other half gives valid intervals."""
    rows = problem.data
    assert isinstance(rows, Rows)
    half = resampling.folds(rows.outcome, family, 2, np.random.default_rng([method.seed, 1]))
    first, second = np.flatnonzero(half == 0), np.flatnonzero(half == 1)
    try:
        selection = select(replace(problem, data=rows.take(first)), family, method)
        sample = standardize(rows.take(second), family, selection.support.columns, problem.width)
        support = sample.independent(sample.kept)
        if len(support) > sample.nobs - 2:
            raise ValueError(f"{len(support)} columns were selected for {sample.nobs} rows.")
        fit = refit(sample, family, support, final_covariance(family, method))
    except ValueError as error:
        raise ValueError(
            f"With inference='split' each step has half of the rows, and one failed: {error}"
        ) from None
    return Estimated(selection, final_model(sample, family, support, fit), sample, fit, second)
