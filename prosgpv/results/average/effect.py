"""An average effect, by standardization (the g-formula).

Set the variable to a value in every row, predict, and take the weighted mean m1. Do the same at the
reference, for m0. The effect is m1 - m0, or m1 / m0. Its interval is by the delta method, for a
ratio on the log scale, and takes the rows' other variables as given.
"""

from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from prosgpv._messages import DataWarning, check_choice, warn
from prosgpv._types import Array
from prosgpv.families.parts import IDENTITY
from prosgpv.inference import pooled
from prosgpv.inference.contrasts import contrasts, wald_intervals
from prosgpv.options import check_alpha
from prosgpv.record.made_up_rows import in_brief
from prosgpv.record.training import TrainingDataGuard
from prosgpv.results import survival
from prosgpv.results.average.quantities import Mean, quantity_of
from prosgpv.results.average.rows import NewRows, Sums, training_rows
from prosgpv.results.average.scenarios import COUNTS, Scenarios
from prosgpv.results.effects import Effects, effect_table
from prosgpv.results.robust_hazard import rows_for_a_sandwich


class _Contrasts(NamedTuple):
    """One model's contrasts, a row each. The ratios' `estimate` and `variance` are of their log."""

    means: Array  # at the value, and at the reference
    estimate: Array
    variance: Array
    by_slopes: Array  # the gradient
    change: Array  # the mean change in each design column


class AverageEffects:
    """The average effects of one variable."""

    def __init__(self, effects: Effects, by: Any, scale: str, time: Any):
        check_choice("scale", scale, ("difference", "ratio"))
        self.effects, self.record, self.is_ratio = effects, effects.record, scale == "ratio"
        self.time = survival.read_time(self.record, time)
        if self.time is None and survival.has_baseline_hazard(self.record.final):
            raise ValueError(
                "A survival model's average effect compares the risks by a given time. Pass one, "
                "as in time=5."
            )
        self.scenarios = Scenarios(effects, by)
        if self.record.sides.absorbed:
            # The effects cancel from a linear difference, and from a ratio that all rows share.
            is_linear = self.record.fitted_family.link is IDENTITY
            if self.is_ratio == is_linear or (self.is_ratio and self.scenarios.as_they_are):
                raise ValueError(
                    "This average depends on the absorbed effects, which have no standard errors. "
                    "With absorb=, a linear model has scale='difference', and a count model "
                    "scale='ratio' if the variable is in no interaction. Otherwise use effect()."
                )

    def table(
        self, guard: TrainingDataGuard, values: Any, reference: Any, data: Any, alpha: float
    ) -> pd.DataFrame:
        """Return the answer of `ProSGPVResults.average_effect`."""
        effects, record, alpha = self.effects, self.record, check_alpha(alpha)
        remarks = list(effects.notes((), {}, None))
        values, reference = effects.compared(values, reference, remarks)
        if effects.is_in(record.sides.factors):
            warn(f"{remarks[-1]} So this is not the difference that predict() would give.")
        if values == [reference]:
            remarks.append(f"The reference is {in_brief(reference)} too. Give another one.")
        chosen = {effects.variable: [reference, *values]} | self.scenarios.set
        quantities = [
            quantity_of(record, m, self.time) for m in record.final.copies or [record.final]
        ]

        names = list(dict.fromkeys([*self.scenarios.as_they_are, *self.scenarios.grouping]))
        with effects.building(chosen):
            if data is None:
                totals = training_rows(record, guard, names)
            else:
                reader = NewRows(record, names, {name: own[0] for name, own in chosen.items()})
                totals = reader.read(data)
                remarks += reader.remarks
            work = partial(self.scenarios.sums, [reference, *values])
            sums = [total(partial(work, q)) for total, q in zip(totals, quantities, strict=True)]
        remarks.insert(0, self._averaged_over(sums, data is None))
        subgroups = self.scenarios.in_order(sums)
        fitted = self._for_a_sandwich(guard, quantities, remarks)
        by_copy = [
            self._contrasts(quantity, [own[key] for key in subgroups], rows)
            for quantity, own, rows in zip(quantities, sums, fitted, strict=True)
        ]
        numbers, slopes = self._intervals(by_copy, alpha)
        change = np.mean([own.change for own in by_copy], axis=0)
        numbers[effects.not_estimable(change, remarks)] = np.nan
        # At infinity a prediction no longer moves with its slope, so it would seem to be certain.
        if (unbounded := change[:, record.final.fit.diverged].any(axis=1)).any():
            numbers[unbounded, 1:] = np.nan
            remarks.append(
                "An interval of NaN is for a coefficient that runs to infinity, as when a level "
                "has no events."
            )
        remarks += effects.extrapolations(chosen, {})

        classes = [(one,) for one in record.classes] or [()]
        labels = [(v, reference, *key, *one) for key, v, one in product(subgroups, values, classes)]
        by = [
            f"by {name}" if name == "class" and record.classes else name
            for name in self.scenarios.by
        ]
        table = effect_table(labels, by + ["class"] * bool(record.classes), numbers)
        means = np.mean([own.means for own in by_copy], axis=0).tolist()
        table.attrs = {
            "estimate": self._name(),
            "means": means,
            "note": effects.note(slopes, remarks),
        }
        return table

    # From the sums to intervals

    def _for_a_sandwich(
        self, guard: TrainingDataGuard, quantities: list[Mean], remarks: list[str]
    ) -> list[Any]:
        """Return each model's own columns and outcome, if its baseline needs robust errors."""
        needs_rows = self.record.final.fit.is_robust and self.time is not None
        return (needs_rows and rows_for_a_sandwich(guard, remarks)) or [None] * len(quantities)

    def _contrasts(self, quantity: Mean, sums: list[Any], fitted: Any) -> _Contrasts:
        """Compare each value with the reference, in each subgroup and for each class."""
        # The axes are the subgroup, the value, the class, and any of a gradient.
        means, by_slopes, by_baseline, columns = (
            np.array([own[k] / own[0] for own in sums]) for k in range(1, 5)
        )
        if self.time is not None and not means.any():
            raise ValueError(f"No event happened by time={self.time:g}. Give a later time.")
        level, rate = means, np.ones((*means.shape, 1))
        if self.is_ratio:
            self._require_positive(means)
            positive = np.where(means > 0, means, np.nan)  # a class may have no rows
            level, rate = np.log(positive), 1 / positive[..., None]

        def against_reference(values: Array) -> Array:
            return np.concatenate(np.concatenate(values[:, 1:] - values[:, :1]))

        by_slopes, by_baseline = (
            np.nan_to_num(against_reference(rate * own)) for own in (by_slopes, by_baseline)
        )
        pairs = np.stack(np.broadcast_arrays(means[:, 1:], means[:, :1]), axis=-1).reshape(-1, 2)
        change = against_reference(np.repeat(columns[:, :, None], means.shape[2], axis=2))
        variance = quantity.variance(by_slopes, by_baseline, fitted)
        return _Contrasts(pairs, against_reference(level), variance, by_slopes, change)

    def _require_positive(self, means: Array) -> None:
        if not (self.record.classes or self.record.sides.absorbed) and means.min() <= 0:
            cause = "Give a later time" if self.time else "Use scale='difference'"
            raise ValueError(
                f"scale='ratio' needs positive mean predictions, and one is {means.min():.3g}. "
                f"{cause}."
            )

    def _intervals(self, by_copy: list[_Contrasts], alpha: float) -> tuple[Array, Array]:
        """Return the table's numbers, and 1 where one slope's selective interval holds, else 2."""
        final = self.record.final
        estimates = np.array([own.estimate for own in by_copy])
        estimate = estimates.mean(axis=0)
        df = final.complete_df(by_copy[0].by_slopes)
        variance = np.mean([own.variance for own in by_copy], axis=0)
        if final.copies:  # Rubin's rules
            added = (1 + 1 / len(by_copy)) * estimates.var(axis=0, ddof=1)
            variance = variance + added
            df = pooled.degrees_of_freedom(added / variance.clip(1e-300), len(by_copy), df)
        numbers = np.column_stack([estimate, wald_intervals(estimate, variance, df, alpha)])
        numbers[variance == 0, 1:] = np.nan  # the model makes no difference between the values
        slopes = np.full(len(numbers), 2)
        if final.truncation is not None:
            # A difference in a linear model, or a ratio under a log link, may be one slope's.
            gradient, change = by_copy[0].by_slopes, by_copy[0].change[:, : len(final.columns)]
            weights = change @ final.fit.hypothesis(final.columns)
            size = np.sqrt(variance)[:, None] / np.sqrt(np.abs(np.diag(final.fit.cov)))
            found = contrasts(final, change, alpha, as_ratios=False)
            same = (np.abs(gradient - weights) < 1e-8 * size).all(axis=1) & (found.slopes == 1)
            numbers[same], slopes[same] = found.values[same], 1
        if self.is_ratio:
            with np.errstate(over="ignore"):
                numbers[:, :3] = np.exp(numbers[:, :3])
        return numbers, slopes

    # Words

    def _name(self) -> str:
        kind = self.record.fitted_family.kind
        if kind.two_classes or kind.is_survival or kind.ordered_classes:
            return "risk ratio" if self.is_ratio else "risk difference"
        return "ratio of means" if self.is_ratio else "difference in means"

    def _averaged_over(self, sums: list[Sums], is_training: bool) -> str:
        """Say what was averaged, and over which rows. Warn of any that were left out."""
        used, left_out = sums[0].get(COUNTS, (0, 0))
        if not used:
            raise ValueError("There are no rows to average over: none is complete and has weight.")
        what = "Predictions" if self.time is None else f"Risks by time {in_brief(self.time)}"
        rows = (
            "subjects, each as at entry,"
            if is_training and "subject" in self.record.roles
            else "rows"
        )
        variable = self.effects.variable
        text = f"{what} are averaged over {used:,} {rows} with {variable!r} set to each value."
        if self.record.random and self.record.fitted_family.link is not IDENTITY:
            text += " They are means over the random intercept, so this is the population's effect."
        for name in self.scenarios.grouping:
            text += f" Each level of {name!r} has its own rows."
        for name in self.scenarios.set:
            text += f" Every row is set to each value of {name!r} too."
        if left_out:
            warn(lost := f"Left out {left_out:,} rows for missing values.", DataWarning)
            text += f" {lost}"
        return text
