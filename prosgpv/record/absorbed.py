"""The absorbed factors' fitted effects, and a linear model's two shares of explained variance."""

from dataclasses import replace

import numpy as np

from prosgpv._types import Array
from prosgpv.design.coding.offsets_strata import OffsetsAndStrata
from prosgpv.design.design import Design
from prosgpv.design.formula.expression import variables_of
from prosgpv.families.fixed_effects import connected_sets, is_nested
from prosgpv.inference.estimate import Estimated
from prosgpv.inference.final import FinalModel
from prosgpv.sample.problem import UnscaledRows


def with_effects(
    design: Design, sides: OffsetsAndStrata, found: Estimated
) -> tuple[OffsetsAndStrata, FinalModel]:
    """Fit the effects, given the slopes. Each factor but the first has 0 at its first level."""
    final = found.final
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
    factors = list(np.asarray(outcome.absorbed).T)
    invariant = _invariant(design, found, factors)
    sides = replace(sides, effects=effects, connected=connected_sets(factors), invariant=invariant)
    return sides, replace(final, description=description)


def _invariant(design: Design, found: Estimated, factors: list[Array]) -> list[str]:
    """Name the variables whose own effect is absorbed, wholly or in part, as a unit's sex is.

    An interaction with one has an estimate, but it is only a part of that variable's effect.
    """
    layout, names = design.layout, []
    assert design.table is not None

    def variables(column: int) -> list[str]:
        sources = layout.formula.terms[layout.term_of[column]]
        return list(dict.fromkeys(name for source in sources for name in variables_of(source)))

    for own in (variables(j) for j in found.sample.constant if j < len(layout.names)):
        names += own if len(own) == 1 else []
    crossed = {name for own in map(variables, found.final.columns) if len(own) > 1 for name in own}
    for name in sorted(crossed):
        values = design.table.coded(name).take(design.rows).codes
        names += [name] if any(is_nested(codes, values) for codes in factors) else []
    return list(dict.fromkeys(names))
