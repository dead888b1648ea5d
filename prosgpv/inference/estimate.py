"""Selecting and then estimating, in the way that `inference` asks for."""

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.inference.final import FinalModel, final_model
from prosgpv.inference.split import select_then_estimate
from prosgpv.options import Method
from prosgpv.sample.problem import Problem
from prosgpv.selection.algorithm import Selection, select


def estimate(
    problem: Problem, family: Family, method: Method
) -> tuple[Selection, FinalModel, Array | None]:
    """Return the selection, the final model, and that model's rows if they are not all."""
    if method.inference == "split":
        return select_then_estimate(problem, family, method)
    selection = select(problem, family, method)
    support = selection.support.columns
    final = final_model(selection.sample, family, support, method.covariance, selection.fit)
    return selection, final, None
