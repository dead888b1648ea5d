"""`treatment=`: choosing controls by double selection (Belloni, Chernozhukov and Hansen 2014).

A selection for the outcome alone drops a confounder that is tied strongly to the treatment and
weakly to the outcome, and the treatment then takes its effect. So the controls are selected twice:

1. for the outcome, in a model without the treatment;
2. for each column of the treatment, in a linear model, even if that column is 0 or 1.

The final model has the treatment, and the candidates and selected columns of all those runs. A
column that every run missed has little to do with either, and the bias that it leaves is a product
of two small numbers. So the treatment's usual interval is valid.

A column too many in step 2 costs a little precision, and one too few costs bias. So that step is
always refined, and takes more columns if those that it left out still predict the treatment.
Step 1 is the other way round. A noise column that fits the outcome by chance also takes a part of
the treatment's effect, so where the rows are few that step is stricter.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from prosgpv._errors import EstimationError, TreatmentError
from prosgpv._types import Array
from prosgpv.families import FAMILIES
from prosgpv.families.base import Family
from prosgpv.options import Method
from prosgpv.sample.auxiliary import predicting_column
from prosgpv.sample.problem import SelectionInput, Treatment
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.algorithm import Selection, prepare, ready, select
from prosgpv.selection.mixed import predicting_in_groups

_LINEAR = FAMILIES["gaussian"]
_LEVEL = 0.05  # of the test that the columns left out of step 2 do not predict the treatment
_FEW_ROWS = 0.25  # columns for each row, past which step 1 is stricter
_MOST_TESTED = 2000  # columns, for which that test takes a dense decomposition


@dataclass(frozen=True)
class Controls:
    """The columns that each step chose. Kept ones were in every model, and so are in neither."""

    of_outcome: Array
    of_treatment: Array
    method: Method  # the options that step 1 ran with


def select_with_controls(
    problem: SelectionInput, family: Family, method: Method
) -> tuple[Selection, Controls]:
    """Return the outcome's selection, with the treatment and all the controls as its support."""
    treatment, sample = problem.treatment, prepare(problem, family, method)
    assert treatment is not None
    _require_variation(sample, treatment)
    own = method
    if _is_default(method) and len(sample.usable) - len(sample.kept) > _FEW_ROWS * sample.free:
        own = replace(method, criterion="ebic", refine=True)
    for_outcome = select(problem, family, own, sample)
    # A likelihood takes weights for counts of rows, so step 2 has as many observations.
    are_counts = not (family.scale.is_estimated or method.variance.is_robust)
    nobs = max(sample.nobs, round(sample.outcome.total_mass) if are_counts else 0)
    for_treatment = [
        run
        for j in _targets(problem, sample)
        for run in _select_for_treatment(problem, method, sample.for_final_model(), j, nobs)
    ]
    of_outcome = _chosen(problem, method, [for_outcome])
    controls = Controls(of_outcome, _chosen(problem, method, for_treatment), own)
    wanted = np.union1d(controls.of_outcome, controls.of_treatment)
    wanted = sample.usable if method.stage == 1 else wanted
    sample, columns, aliased = _with_treatment(sample, treatment, sample.with_kept(wanted))
    support = replace(for_outcome.support, columns=columns, aliased=aliased)
    return replace(for_outcome, sample=sample, support=support), controls


def _is_default(method: Method) -> bool:
    """Tell whether the user has left the way of finding candidates to us."""
    return (method.stage, method.screen, method.criterion) == (2, "lasso", Method.criterion)


def _chosen(problem: SelectionInput, method: Method, runs: list[Selection]) -> Array:
    """Return the candidates and selected columns of some runs. With stage=1, just the latter."""
    found = [run.support.columns for run in runs]
    found += [run.candidates.columns for run in runs if method.stage == 2]
    sample = runs[0].sample
    free = np.setdiff1d(sample.usable, sample.kept)
    return np.intersect1d(problem.completed(np.concatenate(found)), free)


def _select_for_treatment(
    problem: SelectionInput, method: Method, sample: StandardizedSample, column: int, nobs: int
) -> list[Selection]:
    """Select for one column of the treatment, and again by the AIC if that leaves too much out.

    The options that depend on the outcome's units or errors have their defaults here.
    """
    method = replace(
        method,
        cov_type=Method.cov_type,
        two_way=False,
        null_bound=Method.null_bound,
        standardize=True,
    )
    if sample.has_random_effects:
        sample, family = predicting_in_groups(sample, column)
        sample = ready(problem, family, replace(method, refine=True), sample)
    else:
        sample = predicting_column(sample, column, nobs)
    first = select(problem, _LINEAR, replace(method, refine=True), sample)
    if _is_default(method) and _others_still_predict(first):
        return [first, select(problem, _LINEAR, replace(method, criterion="aic"), sample)]
    return [first]


def _others_still_predict(run: Selection) -> bool:
    """Test the columns that a run left out, all together, by the F test of the full model.

    Many weak predictors can each miss the default criterion, and yet add up to much confounding.
    """
    sample = run.sample
    if len(sample.usable) > min(sample.free / 2, _MOST_TESTED) or run.candidate_fit.exact:
        return False
    taken = sample.independent(np.union1d(run.candidates.columns, run.support.columns))
    others = np.setdiff1d(sample.independent(sample.usable, first=taken), taken)
    if not len(others):
        return False
    # R's last column has the outcome's coordinate along each column in turn, and then its residual.
    columns = np.column_stack([sample.working.columns(np.r_[taken, others]), sample.outcome.y])
    squares = np.asarray(np.linalg.qr(sample.root_weights * columns, mode="r"))[:, -1] ** 2
    explained, left = squares[len(taken) : -1].sum(), squares[-1]
    df = sample.residual_df(1 + len(taken) + len(others))
    return bool(special.betainc(df / 2, len(others) / 2, left / (left + explained)) < _LEVEL)


def _require_variation(sample: StandardizedSample, treatment: Treatment) -> None:
    if len(flat := np.intersect1d(treatment.main, sample.constant)):
        where = "an imputed copy" if sample.copies else "the rows used"
        where = "each absorbed group, or a sum of such columns" if sample.is_absorbed else where
        raise TreatmentError(
            f"The treatment ({{}}) is constant in {where}, so there is nothing to compare. Check "
            "that column, and which rows were dropped for missing values.",
            flat,
        )
    if sample.working.compared_sets is not None:
        varies = sample.working.within(treatment.main).any(axis=0)
        if not varies.all():
            raise TreatmentError(
                "The treatment ({}) is constant within every stratum or risk set, and a Cox model "
                "compares only the rows within one. Leave out the strata that determine it.",
                treatment.main[~varies],
            )


def _targets(problem: SelectionInput, sample: StandardizedSample) -> Array:
    """Return the columns that step 2 predicts, without any that repeats another.

    With select="joint" a factor gives the indicator of every level, so that none is the reference.
    """
    assert problem.treatment is not None
    columns, terms = problem.treatment.columns, problem.hierarchy
    if terms is not None and len(terms.cells):
        own = terms.term_of[columns]
        cells = len(terms.term_of) + np.flatnonzero(np.isin(terms.cells, own))
        columns = np.r_[columns[~np.isin(own, terms.cells)], cells]
    columns = np.setdiff1d(columns, sample.constant)
    if len(columns) == 1:
        return columns
    Z = sample.root_weights * sample.working.columns(columns)
    return columns[~np.tril(np.abs(Z.T @ Z) > 1 - 1e-12, -1).any(axis=1)]


def _with_treatment(
    sample: StandardizedSample, treatment: Treatment, wanted: Array
) -> tuple[StandardizedSample, Array, Array]:
    """Return a sample in which the treatment is kept, the model's columns, and the aliased ones."""
    own, controls = np.setdiff1d(treatment.columns, sample.constant), sample.independent(wanted)
    if len(controls) + len(own) > sample.room:
        raise EstimationError(
            f"The treatment and its {len(controls)} controls leave no degree of freedom in "
            f"{sample.nobs} rows. Offer fewer controls, or use criterion='ebic', which takes fewer."
        )
    whole = replace(sample, full_rank=False)
    columns = whole.independent(np.union1d(controls, own), first=controls)
    lost = np.setdiff1d(own, columns)
    if len(determined := np.intersect1d(lost, treatment.main)[:1]):
        Z = whole.working.within(np.r_[determined, columns])
        slopes = np.linalg.lstsq(Z[:, 1:] - Z[:, 1:].mean(axis=0), Z[:, 0], rcond=None)[0]
        raise TreatmentError(
            "The treatment ({}) is an exact combination of {}, so the data cannot tell their "
            "effects apart. Leave out any column that is a copy or a consequence of the treatment. "
            "If a confounder determines it, no regression can estimate its effect.",
            determined,
            columns[np.abs(slopes) > 1e-6],
        )
    own = np.setdiff1d(own, lost)
    whole = replace(whole, usable=np.union1d(sample.usable, own), kept=sample.with_kept(own))
    return whole, columns, np.setdiff1d(np.r_[wanted, lost], columns)
