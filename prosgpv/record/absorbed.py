"""The absorbed factors' fitted effects, and a linear model's two shares of explained variance."""

from dataclasses import replace

import numpy as np

from prosgpv.design.coding.offsets_strata import OffsetsAndStrata
from prosgpv.design.design import Design
from prosgpv.inference.final import FinalModel
from prosgpv.sample.problem import UnscaledRows


def with_effects(
    design: Design, sides: OffsetsAndStrata, final: FinalModel
) -> tuple[OffsetsAndStrata, FinalModel]:
    """Fit the effects, given the slopes. Each factor but the first has 0 at its first level."""
    if not sides.absorbed:
        return sides, final
    assert isinstance(design.data, UnscaledRows)
    outcome = replace(design.data.outcome)  # which has a cache of its own
    eta = outcome.shift(design.data.X.columns(final.columns) @ final.params)
    effects = design.spec.family.fixed_effects(eta, outcome)
    for own in effects[1:]:
        reference = own[np.isfinite(own)][0]
        own -= reference
        effects[0] += reference

    statistics = final.description.statistics
    if "rsquared" in statistics:  # so far it is that of the variation within the groups
        y = outcome.y - outcome.shift(np.zeros(len(eta)))
        total = outcome.w @ (y - np.average(y, weights=outcome.w)) ** 2
        statistics = statistics | {
            "rsquared_within": statistics["rsquared"],
            "rsquared": 1 - statistics["ssr"] / total,
            "rsquared_adj": 1 - statistics["scale"] / (total / (final.nobs - 1)),
        }
    description = replace(final.description, statistics=statistics)
    return replace(sides, effects=effects), replace(final, description=description)
