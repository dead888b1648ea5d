"""Tests of the selected terms: of their coefficients, and of proportional hazards or odds."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from prosgpv._messages import InferenceWarning, listing, warn
from prosgpv._types import Array
from prosgpv.families.data import Outcome
from prosgpv.families.risk_sets import RiskSets
from prosgpv.inference.proportional_odds import OddsTests
from prosgpv.record.made_up_rows import variables_in
from prosgpv.record.record import FitRecord
from prosgpv.record.term_tests import term_test
from prosgpv.record.terms import SelectedTerm
from prosgpv.record.training import TrainingDataGuard
from prosgpv.report.ph_plot import EffectOverTime
from prosgpv.results.schoenfeld import scaled_residuals


def term_tests(record: FitRecord) -> pd.DataFrame:
    """Test, for each selected term, that all its coefficients are zero."""
    rows = {}
    for term in record.terms:
        statistic, pvalue = term_test(record.final, term)
        rows[term.label] = statistic, len(term.columns), pvalue
    table = _frame(rows, "statistic")
    if record.final.fit.is_robust:
        _warn_of_robust_tests(record, untested=list(table.index[table["pvalue"].isna()]))
    table.attrs["note"] = _note(record)
    return table


def _warn_of_robust_tests(record: FitRecord, untested: list[str]) -> None:
    if untested:
        warn(
            f"{listing(untested)} cannot be tested with cov_type={record.final.fit.cov_type!r}: "
            "too few rows or clusters have information on some of its columns, as when a level "
            "occurs only once or in only one cluster. Merge rare levels.",
            InferenceWarning,
        )
    # Files of formats 1 and 2 have neither the terms' widths nor the corrected tests.
    if any(term.width is None and len(term.columns) > 1 for term in record.terms):
        warn(
            "These results were saved by an earlier release. Their robust tests of several columns "
            "are plain chi-square tests, whose p-values can be far too small. Fit again.",
            InferenceWarning,
        )


def _note(record: FitRecord) -> str:
    """Say whether the tests allow for the selection, and which p-values are not robust ones."""
    is_split = record.method.inference == "split"
    note = record.caveat if is_split else "The tests take the selection as given."
    if record.adjustment is not None:
        note = f"{record.caveat} The tests of the controls do not, and are not tests of effects."
    tests = {term.label: term.robust_test for term in record.terms if term.robust_test}
    if model_based := [label for label, test in tests.items() if test.score == test.model_score]:
        note += (
            f" The p-value of {listing(model_based)} is that of the model's own variance, which is "
            "larger than the robust one."
        )
    return note


def proportional_hazards(record: FitRecord, data: TrainingDataGuard) -> pd.DataFrame:
    """Test that each term's effect is constant over time, and then all of them, as R's cox.zph."""
    X, outcome = _cox_rows(record, data, "ph_test()")
    if not X.shape[1]:
        return _frame({"GLOBAL": (0.0, 0, np.nan)}, "chi2")
    basis = record.final.basis(X)
    terms = _slope_positions(record) | {"GLOBAL": np.arange(X.shape[1])}
    risk_sets = RiskSets(outcome, outcome.shift(basis @ record.final.fit.params))
    statistics = risk_sets.test_proportionality(basis / basis.std(axis=0), list(terms.values()))
    rows = {}
    for (label, slopes), chi2 in zip(terms.items(), statistics, strict=True):
        rows[label] = chi2, len(slopes), special.chdtrc(len(slopes), chi2)
    return _frame(rows, "chi2")


def proportional_odds(record: FitRecord, data: TrainingDataGuard) -> pd.DataFrame:
    """Test that each term's odds ratios are the same at every threshold, as R's nominal_test."""
    if not record.classes:
        raise ValueError(f"po_test() needs an ordinal model, and this one is {record.family}.")
    X, outcome, _ = data.final("po_test()")
    final = record.final
    tests = OddsTests(record.fitted_family, record.method.variance, final, final.basis(X), outcome)
    found = {label: tests.test(slopes) for label, slopes in _slope_positions(record).items()}
    table = _frame({label: test[:3] for label, test in found.items()}, "statistic")
    notes = ["Likelihood-ratio tests, each of one term's own odds ratios at every threshold."]
    if scored := [label for label, test in found.items() if test.is_score]:
        notes.append(
            f"For {listing(scored)} it is a score test, since that model cannot be fitted, as when "
            "a level has no rows in some class."
        )
    if record.final.fit.is_robust:
        notes.append("The statistics are divided by their design effects (Rao and Scott).")
    if table["pvalue"].isna().any():
        notes.append("NaN is for a term with about as many columns as there are clusters.")
    if (table["df"] == 0).any():
        notes = ["With two classes there is one threshold, and nothing to test."]
    table.attrs["note"] = " ".join(notes)
    return table


def effect_over_time(
    record: FitRecord, data: TrainingDataGuard, name: Any
) -> tuple[SelectedTerm, EffectOverTime]:
    """Find a term by a name of its own, and return it with its scaled Schoenfeld residuals."""
    X, outcome = _cox_rows(record, data, "plot_ph()")
    k, slopes = _term_named(record, name), list(_slope_positions(record).values())
    found = scaled_residuals(record.final.basis(X), outcome, record.final.fit.params, slopes, k)
    return record.terms[k], found


def _term_named(record: FitRecord, name: Any) -> int:
    """Find a selected term by its label, its name in the table, or its only variable."""
    names = []
    for term in record.terms:
        variables = variables_in(record.recipe, record.product_of(term.columns[0]))
        names.append([term.label, term.name, variables[0] if len(variables) == 1 else term.label])
    for kind in zip(*names, strict=True):
        if kind.count(name) == 1:
            return kind.index(name)
    labels = [term.label for term in record.terms]
    raise ValueError(
        f"term={name!r} does not name one selected term. Those are: {listing(labels) or 'none'}."
    )


def _cox_rows(record: FitRecord, data: TrainingDataGuard, purpose: str) -> tuple[Array, Outcome]:
    kind = record.fitted_family.kind
    if not kind.is_survival or kind.competing_events:
        raise ValueError(f"{purpose} needs a Cox model, and this one is {record.family}.")
    return data.final(purpose)[:2]


def _slope_positions(record: FitRecord) -> dict[str, Array]:
    """Return the positions of each term's slopes among those of the final model."""
    return {t.label: np.searchsorted(record.final.columns, t.columns) for t in record.terms}


def _frame(rows: dict[str, tuple[float, int, float]], statistic: str) -> pd.DataFrame:
    table = pd.DataFrame(list(rows.values()), list(rows), [statistic, "df", "pvalue"])
    return table.astype({statistic: float, "df": int, "pvalue": float})
