"""Absorbed groups that say nothing of the slopes."""

from collections.abc import Iterator

import numpy as np

from prosgpv.checks.base import Needs, check
from prosgpv.design.design import Design
from prosgpv.sample.problem import UnscaledRows


@check("idle_groups", None, Needs.DESIGN, applies=lambda design: design.sides.absorbed)
def _idle_groups(design: Design) -> Iterator[str]:
    assert isinstance(design.data, UnscaledRows)
    outcome = design.data.outcome
    for factor, codes in zip(design.sides.absorbed, np.asarray(outcome.absorbed).T, strict=True):
        sizes = np.bincount(codes)
        if single := np.count_nonzero(sizes == 1):
            yield (
                f"Singleton groups, of one row, in {factor.source!r}: {single:,} of "
                f"{len(sizes):,}. They say nothing of the slopes, but count among the rows and any "
                "clusters."
            )
        if (
            design.spec.family.kind.has_events
            and (zero := np.bincount(codes, outcome.y) == 0).any()
        ):
            yield (
                f"Groups of all zeros in {factor.source!r}: {zero.sum():,} of {len(sizes):,}, with "
                f"{sizes[zero].sum():,} rows. They say nothing of the slopes, so they are dropped "
                "from the fit, and predicted as 0."
            )
