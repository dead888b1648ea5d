"""Counts and proportions that vary more than their model allows, or that are not counts."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from prosgpv._messages import DataWarning, InferenceWarning, SelectionWarning, listing
from prosgpv.checks.base import Case, check
from prosgpv.families.parts import PEARSON
from prosgpv.sample.problem import UnscaledRows
from prosgpv.sample.resampling import is_frequency_table
from prosgpv.selection.lasso.dispersion import needs_dispersion

_INFLATED = 2  # the candidates' dispersion, over that of the model that was selected from them


@check("overdispersed", InferenceWarning, applies=lambda case: "pearson" in case.diagnostics)
def _overdispersed(case: Case) -> Iterator[str]:
    """Warn if Pearson's chi-square is both markedly and significantly too large."""
    fit, pearson = case.final.fit, case.diagnostics["pearson"]
    # Robust errors allow for overdispersion, and so does any nuisance parameter but a group SD.
    if fit.is_robust or (fit.nuisance is not None and not case.record.random):
        return
    df = case.found.final.df_resid
    what, remedy = "counts", "'negative_binomial' or 'quasipoisson', or cov_type='HC0'"
    if case.record.sides.absorbed:
        remedy = "'quasipoisson', or cov_type='cluster'"
    if "pearson_rows" in case.diagnostics:  # of several trials
        df = case.diagnostics["pearson_rows"] - len(fit.params)
        what = "rows of cbind"
        remedy = "'quasibinomial' or cov_type='HC0', which take the rows as the units"
    elif isinstance(rows := case.design.data, UnscaledRows) and is_frequency_table(
        rows.X, rows.outcome, case.family, case.record.method.variance
    ):
        df = case.final.first_copy().sample.outcome.w.sum() - len(fit.params)
        remedy = "'negative_binomial'"  # the other remedies would take each cell for one row
    if case.record.random:
        df -= case.diagnostics["group_df"]
        remedy = f"'quasi{case.family.name}' and cov_type='cluster', in place of the random term"
    if df > 0 and pearson / df > 1.5 and special.chdtrc(df, pearson) < 0.001:
        yield (
            f"The {what} are overdispersed (Pearson chi-square / df = {pearson / df:.3g}), so the "
            f"intervals are too narrow and too many variables pass. Use family={remedy}."
        )


@check("not_counts", InferenceWarning, applies=lambda case: not case.family.scale.is_estimated)
def _not_counts(case: Case) -> Iterator[str]:
    if case.diagnostics.get("fractions") and not case.final.fit.is_robust:
        yield (
            "The outcome is not whole numbers, so these standard errors may not hold. For rates, "
            "give the counts and exposure=; otherwise use family='quasipoisson'."
        )


@check("exposure_as_offset", DataWarning, applies=lambda case: "offset" in case.diagnostics)
def _exposure_as_offset(case: Case) -> Iterator[str]:
    """Warn if the null model fits far better with the log of the offset than with it."""
    sums, events = case.diagnostics["offset"], case.diagnostics["offset"]["events"]

    def half_deviance(offset_term: float, exposure: float) -> float:
        return sums["saturated"] + events - offset_term - events * np.log(events / exposure)

    if (
        not sums["clipped"]
        and half_deviance(*sums["as_given"]) > 2 * half_deviance(*sums["logged"]) + 20
    ):
        yield (
            "The offset fits the counts far worse than its log does. If it is an exposure, such as "
            "time at risk, pass it as exposure= instead."
        )


@check("inflated_dispersion", SelectionWarning, applies=lambda case: needs_dispersion(case.family))
def _inflated_dispersion(case: Case) -> Iterator[str]:
    """Warn if the candidates' dispersion is far above the selected model's.

    More columns should lower it. But with a log or logit link, a row whose predictor is far out
    can get a fitted variance near zero, and so a Pearson residual of any size.
    """
    (_, candidates, larger), columns = case.candidates, case.selection.support.columns
    if larger.exact or not larger.converged or not np.isin(columns, candidates).all():
        return
    dropped = case.record.names_of(np.setdiff1d(candidates, columns))
    if (ratio := PEARSON.dispersion(larger) / PEARSON.dispersion(case.selected.fit)) > _INFLATED:
        yield (
            f"The candidates' dispersion is {ratio:.3g} times the selected model's, which widens "
            "every interval and can hide real effects. The usual cause is a far value (an outlier) "
            f"in a predictor: check {listing(dropped)}."
        )
