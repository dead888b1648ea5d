"""Marking the terms of an ordinal model whose odds are clearly not proportional."""

from dataclasses import replace

import numpy as np

from prosgpv.families.base import Family
from prosgpv.families.profiled import rows_of
from prosgpv.inference.estimate import Estimated
from prosgpv.inference.proportional_odds import OddsTests
from prosgpv.record.terms import SelectedTerm
from prosgpv.variance import Variance

_MOST_CLASSES = 11  # as of a scale from 0 to 10
# A term is marked if it fails the score test at this level, shared among the terms. Enough rows
# show any slight departure, so its chi-square, less the df, must also be this much for each row.
_LEVEL, _LEAST_FOR_A_ROW = 0.01, 0.002


def with_odds_checked(
    terms: list[SelectedTerm], family: Family, variance: Variance, found: Estimated
) -> list[SelectedTerm]:
    """Return the terms, marked. Of imputed copies, the first is tested."""
    model, sample = (
        (found.final.copies or [found.final])[0],
        (found.sample.copies or [found.sample])[0],
    )
    thresholds, columns = model.description.thresholds, model.columns
    if thresholds is None or len(thresholds) >= _MOST_CLASSES or not terms:
        return terms
    Z, outcome = rows_of(sample.data(columns, family))
    tests = OddsTests(family, variance, model, Z * sample.sd[columns], outcome)
    rows = outcome.nobs if model.fit.is_robust else outcome.w.sum()  # weights may be counts

    def varies(term: SelectedTerm) -> bool:
        test = tests.test(np.searchsorted(columns, term.columns), quick=True)
        is_large = test.statistic - test.df > _LEAST_FOR_A_ROW * rows
        return bool(is_large and test.pvalue < _LEVEL / len(terms))

    return [replace(term, odds_vary=varies(term)) for term in terms]
