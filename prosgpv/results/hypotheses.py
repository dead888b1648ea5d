"""Tests of the selected model's terms."""

import numpy as np
import pandas as pd
from scipy import special

from prosgpv._types import Array
from prosgpv.families.data import Outcome
from prosgpv.families.risk_sets import RiskSets
from prosgpv.inference.pooled import joint_test
from prosgpv.record.record import Record
from prosgpv.selection.wald import wald


def _slopes(record: Record) -> dict[str, Array]:
    """Return where each term's slopes stand among those of the final model."""
    return {t.label: np.searchsorted(record.final.columns, t.columns) for t in record.terms}


def term_tests(record: Record) -> pd.DataFrame:
    """Return a Wald test for each selected term."""
    final, rows = record.final, {}
    fit = final.fit
    for label, slopes in _slopes(record).items():
        at, k = slopes + len(fit.params) - len(final.columns), len(slopes)
        block = np.ix_(at, at)
        statistic = wald(fit.params[at], fit.cov[block])
        if fit.clusters is not None and k >= fit.clusters:
            statistic = pvalue = np.nan
        elif final.copies and k > 1:
            params = np.array([copy.fit.params[at] for copy in final.copies])
            covs = np.array([copy.fit.cov[block] for copy in final.copies])
            statistic, pvalue = joint_test(params, covs, fit.df)
        elif np.isfinite(fit.df):
            df = final.df()[at[0]] if final.copies else fit.df
            statistic, pvalue = statistic / k, special.fdtrc(k, df, statistic / k)
        else:
            pvalue = special.chdtrc(k, statistic)
        rows[label] = statistic, k, pvalue
    table = _frame(rows, "statistic")
    valid = record.method.inference == "split"
    table.attrs["note"] = record.caveat if valid else "The tests take the selection as given."
    return table


def proportional_hazards(record: Record, X: Array, outcome: Outcome) -> pd.DataFrame:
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
