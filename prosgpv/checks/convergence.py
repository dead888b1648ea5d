"""Fits that are perfect, cut short, or on their way to infinity."""

from collections.abc import Iterator

import numpy as np

from prosgpv._messages import InferenceWarning, SelectionWarning, listing
from prosgpv._types import Array
from prosgpv.checks.base import Case, check
from prosgpv.families.base import Fit
from prosgpv.families.newton import STILL_MOVING
from prosgpv.families.parts import SIGMA
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.lasso.glmnet_solver import beyond_the_kept

_FAST = 0.25  # a slope's last step towards infinity, as a share of the longest


def _is_exact(case: Case) -> bool:
    return case.final.fit.exact or case.candidates.fit.exact


@check("perfect_fit", InferenceWarning)
def _perfect_fit(case: Case) -> Iterator[str]:
    if _is_exact(case):
        yield (
            "Perfect fit: the outcome is an exact linear function of "
            f"{listing(case.record.selected)}, so standard errors and intervals mean nothing. "
            "Check whether a predictor was computed from the outcome."
        )


@check("short_path", SelectionWarning)
def _short_path(case: Case) -> Iterator[str]:
    """Warn of a lasso path that ended before the criterion turned upwards."""
    path, (sample, candidates, _) = case.selection.candidates.path, case.candidates
    if not path or _is_exact(case) or len(candidates) >= len(sample.usable):
        return
    if path.best < len(path.criterion) - 1 or not np.isfinite(path.criterion[-1]):
        return
    if not path.lasso.complete:
        yield (
            "The lasso did not converge beyond the chosen lambda, so the criterion may not have "
            "reached its minimum."
        )
    elif case.family.scale is SIGMA and beyond_the_kept(path.lasso.explained)[-1] > 0.999:
        yield (
            "Nearly perfect fit: the lasso stops once it explains 99.9% of the outcome, so it may "
            "have missed smaller effects. Check whether a predictor was computed from the outcome. "
            "With stage=1, every column is screened."
        )


@check("not_converged", InferenceWarning)
def _not_converged(case: Case) -> Iterator[str]:
    fits = {"The refit of the candidates": case.candidates, "The final model": case.final}
    for what, (_, columns, fit) in fits.items():
        if not fit.converged and case.record.random and not len(fit.diverged):
            yield (
                f"{what} did not converge: the groups' variance keeps growing, as when the columns "
                "predict the outcome perfectly within the groups. Its intervals cannot be trusted. "
                "Check that no predictor was derived from the outcome, and centre any random slope."
            )
        elif not fit.converged:
            moving = listing(case.record.names_of(columns[fit.diverged])) or "the intercept"
            yield (
                f"{what} did not converge: the estimates of {moving} keep growing, as when a group "
                "has no events or a column separates the classes, and their intervals cannot be "
                "trusted. Merge rare levels or leave them out."
            )


@check("separation", InferenceWarning, applies=lambda case: case.family.kind.two_classes)
def _separation(case: Case) -> Iterator[str]:
    """Warn of columns that separate the classes, in the final model or among the candidates."""
    family = case.family

    def separating(sample: StandardizedSample, columns: Array, fit: Fit) -> Array:
        speed = family.separating(sample.data(columns, family), fit)
        fastest, moving = columns[speed > _FAST], columns[speed > STILL_MOVING]
        if len(fastest) in (0, len(moving)):
            return fastest
        # The slopes that grow fastest may separate the classes only with the others' help.
        data = sample.data(fastest, family)
        return fastest if family.separating(data, family.fit(data)).any() else moving

    columns = separating(*case.final.first_copy())
    if not len(columns) and case.final.fit is not case.candidates.fit:
        columns = separating(*case.candidates.first_copy())
        if len(columns) > 2:  # many candidates together separate almost any wide data
            return
    if len(columns):
        together = " together" if len(columns) > 1 else ""
        result = (
            "Only Firth's prior keeps such an estimate finite, so its size, interval and SGPV say "
            "little"
        )
        if case.record.random:
            result = (
                "A mixed model has no Firth's prior, so such an estimate is infinite. It fails the "
                "screening however strong it is, and in the final model its size means nothing"
            )
        yield (
            f"Separation: the outcome is predicted perfectly, in some or all rows, by "
            f"{listing(case.record.names_of(columns))}{together}. {result}. Check that no "
            "predictor was derived from the outcome, or merge rare levels."
        )
