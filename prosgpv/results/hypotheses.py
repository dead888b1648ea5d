"""Tests of the selected model's terms."""

import numpy as np
import pandas as pd
from scipy import special

from prosgpv._messages import listing, warn
from prosgpv._types import Array
from prosgpv.families.data import Outcome
from prosgpv.families.risk_sets import RiskSets
from prosgpv.inference.final import FinalModel
from prosgpv.inference.pooled import joint_test
from prosgpv.record.record import FitRecord
from prosgpv.selection.wald import wald


def _slopes(record: FitRecord) -> dict[str, Array]:
    """Return where each term's slopes stand among those of the final model."""
    return {t.label: np.searchsorted(record.final.columns, t.columns) for t in record.terms}


def term_tests(record: FitRecord) -> pd.DataFrame:
    """Return a Wald test for each selected term."""
    rows, robust = {}, record.final.fit.cov_type != "nonrobust"
    for term, slopes in zip(record.terms, _slopes(record).values(), strict=True):
        statistic, pvalue = _usual_test(record.final, slopes)
        if (test := term.robust_test) is not None:
            statistic = statistic if record.final.copies else test.statistic
            statistic = np.nan if np.isnan(test.score) else statistic
            pvalue = np.maximum(test.pvalue, pvalue if record.final.copies else 0)
        rows[term.label] = statistic, len(slopes), pvalue
    table = _frame(rows, "statistic")
    if robust and len(untested := table.index[table["pvalue"].isna()]):
        warn(
            f"{listing(list(untested))} cannot be tested with cov_type="
            f"{record.final.fit.cov_type!r}: too few rows or clusters carry some of its columns, "
            "as with a level that occurs once or in one cluster. Merge levels."
        )
    if robust and any(term.width is None and len(term.columns) > 1 for term in record.terms):
        warn(
            "These results were saved by an earlier release. Their robust tests of several columns "
            "are plain chi-square tests, whose p-values can be far too small. Fit again."
        )
    valid = record.method.inference == "split"
    table.attrs["note"] = record.caveat if valid else "The tests take the selection as given."
    tests = {term.label: test for term in record.terms if (test := term.robust_test)}
    if floored := [label for label, test in tests.items() if test.score == test.model_score]:
        table.attrs["note"] += (
            f" The p-value of {listing(floored)} is that of the model's own variance, which is "
            "larger than the robust one."
        )
    return table


def _usual_test(final: FinalModel, slopes: Array) -> tuple[float, float]:
    """Return the statistic and p-value of the test that takes the covariance at its word."""
    fit, k = final.fit, len(slopes)
    at = slopes + len(fit.params) - len(final.columns)
    block = np.ix_(at, at)
    if fit.clusters is not None and k >= fit.clusters:
        return np.nan, np.nan
    if final.copies and k > 1:
        params = np.array([copy.fit.params[at] for copy in final.copies])
        return joint_test(params, np.array([copy.fit.cov[block] for copy in final.copies]), fit.df)
    statistic = wald(fit.params[at], fit.cov[block])
    if np.isinf(fit.df):
        return statistic, special.chdtrc(k, statistic)
    df = final.df()[at[0]] if final.copies else fit.df
    return statistic / k, special.fdtrc(k, df, statistic / k)


def proportional_hazards(record: FitRecord, X: Array, outcome: Outcome) -> pd.DataFrame:
    """Return the score test for each selected term, and for all of them."""
    if not X.shape[1]:
        return _frame({"GLOBAL": (0.0, 0, np.nan)}, "chi2")
    basis, terms = record.final.basis(X), _slopes(record) | {"GLOBAL": np.arange(X.shape[1])}
    risk_sets = RiskSets(outcome, outcome.shift(basis @ record.final.fit.params))
    found = risk_sets.test_proportionality(basis / basis.std(axis=0), list(terms.values()))
    pairs = zip(terms.items(), found, strict=True)
    return _frame({k: (x, len(at), special.chdtrc(len(at), x)) for (k, at), x in pairs}, "chi2")


def _frame(rows: dict[str, tuple[float, int, float]], statistic: str) -> pd.DataFrame:
    table = pd.DataFrame(list(rows.values()), list(rows), [statistic, "df", "pvalue"])
    return table.astype({statistic: float, "df": int, "pvalue": float})
