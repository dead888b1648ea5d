"""Selecting and then estimating, in the way that `inference` asks for."""

from dataclasses import dataclass, replace

from prosgpv._errors import EstimationError
from prosgpv._types import Array
from prosgpv.families.base import Family, Fit
from prosgpv.inference.final import FinalModel, final_model, final_variance
from prosgpv.inference.selective.lines import require_enough_rows, truncation
from prosgpv.inference.split import select_on_half
from prosgpv.options import Method
from prosgpv.sample.problem import SelectionInput
from prosgpv.sample.resampling import Subsample
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.algorithm import Selection, prepare, select
from prosgpv.selection.double import Controls, select_with_controls
from prosgpv.selection.refit import refit


@dataclass(frozen=True)
class Estimated:
    """A selection and its final model."""

    selection: Selection
    final: FinalModel
    sample: StandardizedSample  # what the final model was fitted to
    fit: Fit  # the final model on the standardized scale
    part: Subsample | None  # which observations those are, if inference="split"
    controls: Controls | None = None  # if there is a treatment


def estimate(problem: SelectionInput, family: Family, method: Method, term_of: Array) -> Estimated:
    """Select, and fit the final model. `term_of` holds the term of each column."""
    if method.inference == "split":
        return _split(problem, family, method, term_of)
    if problem.treatment is not None:
        selection, controls = select_with_controls(problem, family, method)
        sample, support = selection.sample.for_final_model(), selection.support.columns
        fit = refit(sample, family, support, method.variance)
        final = final_model(sample, family, support, fit)
        return Estimated(selection, final, sample, fit, None, controls)
    sample = prepare(problem, family, method)
    if method.inference == "selective":
        require_enough_rows(sample, family)
    selection = select(problem, family, method, sample)
    sample, support = sample.for_final_model(), selection.support.columns
    fit = selection.fit or refit(
        sample, family, support, method.variance, selection.candidates.guess
    )
    final = final_model(sample, family, support, fit)
    if method.inference == "selective" and not fit.exact:
        held, move = fit, final.uncentring()
        if sample is not selection.sample:  # a mixed model's variances stay as they were held
            held = refit(selection.sample, family, support, method.variance)
            move = replace(final, center=selection.sample.mean[support]).uncentring()
        regions = truncation(
            problem, family, method, selection, held, move, final.params, final.dfs
        )
        final = replace(final, truncation=regions)
    return Estimated(selection, final, sample, fit, None)


def _split(problem: SelectionInput, family: Family, method: Method, term_of: Array) -> Estimated:
    """Select on half of the rows, so that the other half gives valid intervals."""
    try:
        selection, half, sample, support = select_on_half(problem, family, method, term_of)
        if len(support) > sample.room:
            raise EstimationError(
                f"{len(support)} columns were selected, too many to fit on {sample.nobs} rows. "
                "Offer fewer variables, or leave out inference='split'."
            )
        # The jackknife of a long-tailed outcome does not allow for random effects.
        variance = method.variance if sample.has_random_effects else final_variance(family, method)
        fit = refit(sample, family, support, variance)
    except EstimationError as error:
        raise EstimationError(
            f"With inference='split' each step has half of the rows, and one failed: {error}"
        ) from None
    return Estimated(selection, final_model(sample, family, support, fit), sample, fit, half)
