"""Asking a fit's variance estimator for its tests of terms, on any kind of sample."""

from collections.abc import Sequence

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family, Fit
from prosgpv.sample.sample import StandardizedSample
from prosgpv.variance.hotelling import RobustTest


def robust_tests(
    sample: StandardizedSample,
    family: Family,
    columns: Array,
    fit: Fit,
    hypotheses: Sequence[Array],
) -> list[RobustTest | None]:
    """Test `hypothesis @ fit.params == 0` for each, or give None where Wald's usual test holds."""
    tests: list[RobustTest | None] = [None] * len(hypotheses)
    if fit.sandwich is None:
        return tests
    variance = fit.sandwich.variance
    if needed := [k for k, rows in enumerate(hypotheses) if variance.needs_own_test(fit, rows)]:
        found = quality(sample, family, columns, fit, [hypotheses[k] for k in needed])
        for k, own in zip(needed, found, strict=True):
            tests[k] = variance.test(family, sample.outcome, fit, hypotheses[k], own)
    return tests


def quality(
    sample: StandardizedSample, family: Family, columns: Array, fit: Fit, hypotheses: list[Array]
) -> Array:
    """Return a row for each hypothesis that says how far its sandwich can be trusted."""
    if sample.real is not None:
        return np.array([sample.real.quality(columns, one) for one in hypotheses])
    by_copy = [
        own.sandwich.variance.quality(
            family, copy.data(columns, family, by_row=True), own, hypotheses
        )
        for copy, own in zip(sample.copies or [sample], fit.copies or [fit], strict=True)
    ]
    return np.mean(by_copy, axis=0)
