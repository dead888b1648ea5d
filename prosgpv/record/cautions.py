"""What the user must be warned of after a fit."""

from collections.abc import Iterator

import numpy as np

from prosgpv._messages import listing
from prosgpv.design.survey import left_out_notes
from prosgpv.inference.final import FinalModel
from prosgpv.selection.algorithm import Selection

_FEW_CLUSTERS = 10


def find_cautions(
    names: list[str], selection: Selection, final: FinalModel, linear: bool
) -> Iterator[str]:
    """Yield a message for each column left out, and for each reason to doubt the answer."""
    sample, candidates = selection.sample, selection.screening.candidates
    reasons = {names[j]: "constant" for j in sample.constant}
    aliased = {*sample.aliased, *selection.candidates.aliased, *selection.support.aliased}
    reasons |= {
        names[j]: "aliased, a linear combination of other columns"
        for j in sorted(aliased - set(selection.support.columns))
    }
    lost = sorted(set(selection.support.columns) - set(final.columns))
    reasons |= {names[j]: "constant or aliased in the estimation rows" for j in lost}
    yield from left_out_notes(reasons)

    if final.fit.exact or selection.candidate_fit.exact:
        yield (
            "Perfect fit: the outcome is an exact linear function of "
            f"{listing([names[j] for j in final.columns])}, so standard errors and intervals mean "
            "nothing. Check whether a predictor was computed from the outcome."
        )
    elif (path := selection.candidates.path) and len(candidates) < len(sample.usable):
        at_end = path.best == len(path.criterion) - 1 and np.isfinite(path.criterion[-1])
        if at_end and not path.lasso.complete:
            yield (
                "The lasso did not converge beyond the chosen lambda, so the criterion may not "
                "have reached its minimum."
            )
        elif at_end and linear and path.lasso.explained[-1] > 0.999:
            yield (
                "Nearly perfect fit: the lasso stops once it explains 99.9% of the outcome, so it "
                "may have missed smaller effects. Check whether a predictor was computed from the "
                "outcome; stage=1 looks at every column."
            )

    for what, fit, columns in (
        ("The refit of the candidates", selection.candidate_fit, candidates),
        ("The final model", final.fit, final.columns),
    ):
        if not fit.converged:
            moving = listing([names[j] for j in columns[fit.diverged]]) or "the intercept"
            yield (
                f"{what} did not converge: the estimates of {moving} keep growing, as when a group "
                "has no events, and their intervals cannot be trusted. Merge rare levels or leave "
                "them out."
            )

    groups = sample.observed.outcome.groups if sample.observed else None
    if groups is not None and (count := len(np.unique(groups))) < _FEW_CLUSTERS:
        yield (
            f"There are only {count} clusters, too few for clustered standard errors, which will "
            "be too small. Consider the cluster as a factor in `keep` instead."
        )
    yield from final.description.cautions
