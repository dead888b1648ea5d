"""A mixed model's predicted effects for each group, and the table of its variances."""

from dataclasses import replace

import numpy as np
import pandas as pd

from prosgpv.design.coding.random_terms import RandomTerm
from prosgpv.design.design import Design
from prosgpv.families.data import unstack
from prosgpv.inference.final import FinalModel
from prosgpv.sample.problem import UnscaledRows

RESIDUAL = "Residual"


def with_predicted_effects(design: Design, final: FinalModel) -> list[RandomTerm]:
    """Predict each group's effects, as the mean of those in any imputed copies."""
    if not design.random:
        return []
    assert isinstance(design.data, UnscaledRows)
    X, whole = design.data.X.columns(final.columns), replace(design.data.outcome)  # a new cache
    copies = [(np.arange(len(X)), whole)] if whole.copy is None else unstack(whole)
    found = []
    for (rows, outcome), model in zip(copies, final.copies or [final], strict=True):
        eta = outcome.shift(model.basis(X[rows]) @ model.fit.params)
        found.append(design.spec.family.given(model.fit.nuisance).random_effects(eta, outcome))
    means = (np.mean(own, axis=0) for own in zip(*found, strict=True))
    return [replace(term, effects=own) for term, own in zip(design.random, means, strict=True)]


def variance_components(terms: list[RandomTerm], final: FinalModel) -> pd.DataFrame:
    """Return the variance of each effect and, in a linear model, of the residuals."""
    rows = [
        (term.label, name, variance)
        for term, cov in zip(terms, final.description.random_cov, strict=True)
        for name, variance in zip(term.names, np.diag(cov), strict=True)
    ]
    if (scale := final.description.statistics.get("scale")) is not None:
        rows.append((RESIDUAL, "", scale))
    return pd.DataFrame(rows, columns=["group", "term", "variance"])


def effects_by_grouping(terms: list[RandomTerm]) -> dict[str, pd.DataFrame]:
    """Return for each grouping a table with a row for each group, and a column for each effect."""
    parts: dict[str, list[pd.DataFrame]] = {}
    for term in terms:
        table = pd.DataFrame(term.effects, term.index(), term.names, copy=True)
        parts.setdefault(term.label, []).append(table)
    return {label: pd.concat(tables, axis=1) for label, tables in parts.items()}
