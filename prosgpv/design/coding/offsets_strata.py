"""Offsets and strata: what enters the model beside the design columns, with no coefficient.

The offset is added to the linear predictor. It is the sum of the formula's `offset()` terms, the
option `offset=`, and the log of `exposure=`. The strata of a Cox model are the combinations of
levels of the `strata()` variables that occur in the data, and each has its own baseline hazard.
The fitted effects of absorbed factors are added to the offset of rows that are predicted.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._messages import DataWarning, listing, warn
from prosgpv._types import Array
from prosgpv.design.coding.column_builder import require_columns, usable_rows
from prosgpv.design.coding.factors import Factor
from prosgpv.design.formula.expression import Expression, label_of, variables_of
from prosgpv.design.tables import columns
from prosgpv.design.tables.table import Table, one_per_row


@dataclass(frozen=True)
class OffsetsAndStrata:
    """How to compute each row's offset and stratum, at the fit and for new rows.

    Attributes
    ----------
    offsets
        The formula's `offset()` terms, and then the option `offset=` if it was given.
    exposure
        The log of the exposure.
    strata, combinations
        The stratifying factors, and for each stratum a row with the position of its level in each.
    arrays
        Which of "offset" and "exposure" were given as arrays, so that new data cannot supply them.
    absorbed, effects
        The factors of the option `absorb` and, once they are fitted, the effect of each level.
    connected
        For each of their levels, the set of levels that the rows connect it with.
    invariant
        The variables that have an effect of their own which the absorbed ones have taken in.
    """

    offsets: list[Factor] = field(default_factory=list)
    exposure: Factor | None = None
    strata: list[Factor] = field(default_factory=list)
    combinations: Array | None = None
    arrays: list[str] = field(default_factory=list)
    absorbed: list[Factor] = field(default_factory=list)
    effects: list[Array] = field(default_factory=list)
    connected: list[Array] = field(default_factory=list)
    invariant: list[str] = field(default_factory=list)

    @property
    def factors(self) -> list[Factor]:
        """The factors of the offsets, the exposure and the strata, and the absorbed ones."""
        exposure = [self.exposure] if self.exposure else []
        return [*self.offsets, *exposure, *self.strata, *self.absorbed]

    def map(self, change: Callable[[Factor], Factor]) -> "OffsetsAndStrata":
        """Change each factor."""
        offsets, strata = list(map(change, self.offsets)), list(map(change, self.strata))
        exposure = self.exposure and change(self.exposure)
        absorbed = list(map(change, self.absorbed))
        return replace(self, offsets=offsets, exposure=exposure, strata=strata, absorbed=absorbed)

    def absorbing(self, names: list[str], table: Table, rows: Array | None) -> "OffsetsAndStrata":
        """Learn the levels of the absorbed factors."""
        factors = [Factor(name, table.coded(name).take(rows).levels()) for name in names]
        return replace(self, absorbed=factors)

    def absorbed_levels(self, table: Table, rows: Array | None) -> Array | None:
        """Return a column for each absorbed factor, with each complete row's level."""
        if not self.absorbed:
            return None
        return np.array([factor.values(table, rows) for factor in self.absorbed]).T

    def effect_of(self, levels: Array) -> Array:
        """Return the sum of the fitted effects, given `absorbed_levels`."""
        return np.sum([own[at] for own, at in zip(self.effects, levels.T, strict=True)], axis=0)

    def _new_effects(self, table: Table) -> Array:
        """Return new rows' sum of effects, with NaN where a level is missing or excused."""
        if absent := [str(f.source) for f in self.absorbed if f.source not in table]:
            raise ValueError(
                f"The new data lacks {listing(absent)}, for each row's absorbed group. Groups that "
                "the fit was given as an array need a column of that name too. With a matrix, add "
                "their effects, in `absorbed`, to its product with `params`."
            )
        found, rows = np.full(len(table), np.nan), usable_rows(self.absorbed, table)
        if not len(rows):
            return found
        try:
            levels = np.asarray(self.absorbed_levels(table, rows))
        except columns.UnseenLevel as error:
            raise ValueError(
                f"The model has no absorbed effect for that group. {error} To predict NaN for "
                "them, pass unseen='nan' to predict()."
            ) from None
        sets = [own[at] for own, at in zip(self.connected, levels.T, strict=True)]
        if (apart := np.ptp(sets, axis=0) > 0).any():
            warn(
                f"{apart.sum():,} rows pair levels of the absorbed factors that no rows of the fit "
                "connect. The sum of their effects is unknown, so they are predicted as NaN.",
                DataWarning,
            )
        found[rows] = np.where(apart, np.nan, self.effect_of(levels))
        return found

    def offset(self, table: Table, rows: Array | None) -> Array | None:
        """Return the whole offset of some complete rows."""
        parts = [factor.values(table, rows)[:, 0] for factor in self.offsets]
        if self.exposure is not None:
            parts.append(_log_exposure(self.exposure, table, rows))
        return np.sum(parts, axis=0) if parts else None

    def with_combinations(self, table: Table, rows: Array | None) -> "OffsetsAndStrata":
        """Learn which strata there are."""
        if not self.strata:
            return self
        found = pd.MultiIndex.from_arrays([factor.values(table, rows) for factor in self.strata])
        return replace(self, combinations=found.unique().sort_values().to_frame().to_numpy())

    def stratum(self, table: Table, rows: Array | None, unseen: str = "raise") -> Array | None:
        """Return each complete row's stratum. With `unseen="nan"`, a new one is -1."""
        if self.combinations is None:
            return None
        try:
            codes = [factor.values(table, rows) for factor in self.strata]
        except columns.BadRows as error:
            raise ValueError(
                f"The model has no baseline hazard for that stratum. {error}"
            ) from None
        known = pd.MultiIndex.from_arrays(self.combinations.T)
        found = known.get_indexer(pd.MultiIndex.from_arrays(codes))
        if unseen == "raise" and (found < 0).any():
            words = self._in_words([code[found.argmin()] for code in codes])
            raise ValueError(
                f"The model has no baseline hazard for the stratum {words}, which was not in the "
                "fit. Drop those rows."
            )
        return found

    def stratum_in_words(self, stratum: int) -> str:
        """Name a stratum, as in "sex = 'F'". The answer is empty if there are no strata."""
        return "" if self.combinations is None else self._in_words(self.combinations[stratum])

    def _in_words(self, codes: Any) -> str:
        pairs = zip(self.strata, codes, strict=True)
        return ", ".join(f"{label_of(f.source)} = {(f.levels or [])[k]!r}" for f, k in pairs)

    def new_stratum(self, table: Table, unseen: str) -> Array:
        """Return each new row's stratum: -1 if it is missing or, with `unseen="nan"`, new."""
        found = np.full(len(table), -1 if self.strata else 0)
        strata = [f.excusing_unseen(table) if unseen == "nan" else f for f in self.strata]
        if strata and len(rows := usable_rows(strata, table)):
            found[rows] = self.stratum(table, rows, unseen)
        return found

    def new_offset(self, table: Table, offset: Any, exposure: Any, has_option: bool) -> Array:
        """Return new rows' whole offset. Values that are given replace those in the table.

        If the fit had the option `offset=` (`has_option`), `offset` stands for that alone, and the
        formula's `offset()` terms are added to it. Otherwise it stands for those terms.
        """
        total = self._new_effects(table) if self.absorbed else np.zeros(len(table))
        replaceable = self.offsets
        if has_option:  # its factor comes after those of the formula
            total += OffsetsAndStrata(self.offsets[:-1])._offset_or_nan(table)
            replaceable = self.offsets[-1:]
        for role, given, part in (
            ("offset", offset, OffsetsAndStrata(replaceable)),
            ("exposure", exposure, OffsetsAndStrata(exposure=self.exposure)),
        ):
            if given is not None and not part.factors:
                raise ValueError(f"The model was fitted with no {role}. Leave out {role}=.")
            if given is not None:
                values = per_row(table, given, role)
                total += values if role == "offset" else np.log(_positive(values, role))
            elif role in self.arrays:
                neutral = 1 if role == "exposure" else 0
                raise ValueError(
                    f"The model has an {role}; pass {role}= for the new rows, or {role}={neutral}."
                )
            else:
                total += part._offset_or_nan(table)
        return total

    def _offset_or_nan(self, table: Table) -> Array:
        """Read new rows' offset from their table, with NaN where a value is missing."""
        if not self.factors:
            return np.zeros(len(table))
        values, rows = np.full(len(table), np.nan), usable_rows(self.factors, table)
        if len(rows):
            values[rows] = self.offset(table, rows)
        return values


def exposure_factor(name: str) -> Factor:
    """Return the factor that is the log of a column."""
    return Factor(Expression(name, "np.log(_column_0)", (name,), {}))


def _log_exposure(factor: Factor, table: Table, rows: Array | None) -> Array:
    (name,) = variables_of(factor.source)
    return np.log(_positive(Factor(name).values(table, rows)[:, 0], name))


def _positive(values: Array, name: str) -> Array:
    if len(bad := values[values <= 0]):
        raise ValueError(
            f"The exposure {name!r} must be positive, and in {len(bad):,} of the rows it is not, "
            f"as with {bad[0]:g}. Drop rows with no exposure; if it is a log, pass it as offset=."
        )
    return values


def per_row(table: Table, given: Any, role: str) -> Array:
    """Return a number for each new row, from a column's name, an array or one number."""
    if isinstance(given, str):
        require_columns(table, [given])
        series = table.series(given)
    else:
        values = np.full(len(table), given) if np.ndim(given) == 0 else given
        series = columns.normalize(one_per_row(values, role, table.index, table.labelled))
    if columns.kind_of(series) != "number" or np.isinf(columns.floats(series)).any():
        raise ValueError(f"{role} must hold finite numbers. Correct or drop the other values.")
    return columns.floats(series)
