"""Sample splitting: select on half of the rows, so that the other half gives valid intervals."""

from dataclasses import replace

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.inference.final import FinalModel, final_covariance, final_model
from prosgpv.options import Method
from prosgpv.sample import resampling
from prosgpv.sample.problem import Problem, Rows
from prosgpv.sample.standardize import standardize
from prosgpv.selection.algorithm import Selection, select


def select_then_estimate(
    problem: Problem, family: Family, method: Method
) -> tuple[Selection, FinalModel, Array]:
    """Return the selection, the final model, and the rows that the final model was fitted on."""
    rows = problem.data
    assert isinstance(rows, Rows)
    half = resampling.folds(rows.outcome, family, 2, np.random.default_rng([method.seed, 1]))
    first, second = np.flatnonzero(half == 0), np.flatnonzero(half == 1)
    try:
        selection = select(replace(problem, data=rows.take(first)), family, method)
        sample = standardize(rows.take(second), family, selection.support.columns)
        support = sample.independent(sample.kept)
        if len(support) > len(second) - 2:
            raise ValueError(f"{len(support)} columns were selected for {len(second)} rows.")
        final = final_model(sample, family, support, final_covariance(family, method))
    except ValueError as error:
        raise ValueError(
            f"With inference='split' each step has half of the rows, and one failed: {error}"
        ) from None
    return selection, final, second
