"""Stage one: the candidate set."""

from dataclasses import dataclass

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.options import Method
from prosgpv.sample.standardize import Sample
from prosgpv.selection.lasso.tuning import TunedPath, tune


@dataclass(frozen=True)
class Candidates:
    """The candidate set, the columns found but `aliased` with it, and the lasso's path, if any."""

    columns: Array
    aliased: Array
    path: TunedPath | None


def find_candidates(sample: Sample, family: Family, method: Method) -> Candidates:
    """Find the candidates by the lasso, by sure independence screening, or as every column."""
    _require_room(sample, method)
    path = None
    if method.stage == 1 or len(sample.kept) == len(sample.usable):
        found = sample.usable
    elif method.screen == "sis":
        found = _most_associated(sample, family)
    else:
        path = tune(sample, family, method)
        found = np.union1d(path.lasso.active(path.best), sample.kept)
    return Candidates(*sample.split_aliased(found), path)


def _require_room(sample: Sample, method: Method) -> None:
    n, p = sample.nobs, len(sample.usable)
    if not p:
        raise ValueError("Every predictor is constant in the rows used, so none can be selected.")
    if len(sample.kept) > n - 2:
        raise ValueError(f"Too few rows: `keep` has {len(sample.kept)} columns for {n} rows.")
    if method.stage == 1 and p > n - 2:
        raise ValueError(
            f"stage=1 fits all {p} columns at once, which needs at least {p + 2} rows, and there "
            f"are {n}. Use stage=2, whose lasso picks a smaller candidate set first."
        )


def _most_associated(sample: Sample, family: Family) -> Array:
    """Rank columns by their score at the null model, which for OLS is their correlation."""
    rows, n = sample.rows, sample.nobs
    score = family.score(family.null_predictor(rows.outcome)[:, None], rows.outcome)
    others = np.setdiff1d(sample.usable, sample.kept)
    strength = np.abs(rows.products(score.T - score.mean())[0, others])
    count = min(int(n / np.log(n)), n - 2 - len(sample.kept))
    return np.union1d(others[np.argsort(-strength, kind="stable")[:count]], sample.kept)
