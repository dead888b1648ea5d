"""Stage one: the candidate set.

It is the lasso's active set at the chosen lambda. With `screen="sis"` it is instead the n / log n
columns that are most associated with the outcome, each taken alone (Fan and Lv 2008).
"""

from dataclasses import dataclass, replace

import numpy as np

from prosgpv._errors import EstimationError
from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.options import Method
from prosgpv.sample.problem import TermHierarchy
from prosgpv.sample.quadratic import NO_INFORMATION, QuadraticLoss, loss_sums
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection import joint
from prosgpv.selection.lasso.criteria import TunedPath
from prosgpv.selection.lasso.tuning import tune


@dataclass(frozen=True)
class Candidates:
    """The candidate set, the columns found but `aliased` with it, and the lasso's path, if any."""

    columns: Array
    aliased: Array
    path: TunedPath | None

    @property
    def guess(self) -> QuadraticLoss | None:
        """An approximation of the loss, if the lasso made one."""
        return None if self.path is None else self.path.guess


def find_candidates(
    sample: StandardizedSample, family: Family, method: Method, terms: TermHierarchy | None = None
) -> Candidates:
    """Find the candidates by the lasso, by sure independence screening, or as every column.

    Given `terms`, a term is a candidate if any of its levels or columns is.
    """
    _require_room(sample, method)
    if method.stage == 1 or len(sample.kept) == len(sample.usable):
        return Candidates(*sample.split_aliased(sample.usable), None)
    seen, origin = for_the_lasso(sample, family, terms)
    if method.screen == "sis":
        found, path = np.sort(origin[_most_associated(seen, family)]), None
    else:
        path = tune(seen, family, method).renumbered(origin)
        found = path.lasso.active(path.best)
    found = sample.with_kept(found)
    if terms is None:
        return Candidates(*sample.split_aliased(found), path)
    columns, aliased = sample.split_aliased(joint.whole_terms(sample, terms, found))
    sample.require_room(columns, "joint")
    return Candidates(columns, aliased, path)


def for_the_lasso(
    sample: StandardizedSample, family: Family, terms: TermHierarchy | None
) -> tuple[StandardizedSample, Array]:
    """Return the sample as stage one sees it, and its columns' positions in `sample`."""
    if len(sample.unpenalized):
        kept = np.union1d(sample.kept, sample.unpenalized)
        if terms is not None:
            kept = np.intersect1d(terms.complete(kept), sample.usable)
        if len(kept) < len(sample.usable):
            sample = replace(sample, kept=kept)
    if terms is None or not len(terms.cells):
        return sample, np.arange(len(sample.sd))
    return joint.with_every_level(sample, family, terms)


def _require_room(sample: StandardizedSample, method: Method) -> None:
    n, p = sample.nobs, len(sample.usable)
    if len(sample.kept) > sample.room:
        raise EstimationError(f"Too few rows: `keep` has {len(sample.kept)} columns for {n} rows.")
    if method.stage == 1 and p > sample.room:
        raise EstimationError(
            f"stage=1 fits all {p} columns at once, which needs at least {p + 2} rows, and there "
            f"are {n}. Use stage=2, whose lasso picks a smaller candidate set first."
        )


def _most_associated(sample: StandardizedSample, family: Family) -> Array:
    """Rank columns by their score at the null model, which for OLS is their correlation."""
    rows, n, family = sample.working, sample.free, family.lasso
    others = np.setdiff1d(sample.usable, sample.kept)
    if sample.takes_passes(family):
        data = sample.data(others, family)
        (null,) = loss_sums(data, family, others, family.null_params(data)[None], [NO_INFORMATION])
        strength = np.abs(null.score[null.first :])
    else:
        score = family.score(rows.null_predictor(family), rows.outcome)
        strength = np.abs(rows.products(score.T - score.mean())[0, others])
    strength /= sample.penalty_factors(sample.usable)[np.searchsorted(sample.usable, others)]
    count = min(int(n / np.log(n)), sample.room - len(sample.kept))
    return sample.with_kept(np.sort(others[np.argsort(-strength, kind="stable")[:count]]))
