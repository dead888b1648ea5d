"""A baseline hazard whose variance allows for clusters or sampling weights.

A fit holds the model's own variance of the hazard, which takes the rows for independent and their
weights for counts. A sandwich costs a pass over the rows for each time, so it is made on request.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from prosgpv._errors import NotAvailable
from prosgpv._messages import InferenceWarning, warn
from prosgpv._types import Array
from prosgpv.families.data import Outcome, unstack
from prosgpv.families.risk_sets import GRADIENT, STRATUM, TIME, VARIANCE
from prosgpv.inference.final import FinalModel
from prosgpv.inference.influence import Influence
from prosgpv.record.record import FitRecord
from prosgpv.record.training import TrainingDataGuard

_MOST_TIMES = 100  # of a stratum. Between them the sandwich is interpolated


def model_for_bands(record: FitRecord, data: TrainingDataGuard) -> FinalModel:
    """Return the final model, with a robust baseline hazard if its design needs one.

    A Cox model outside a survey keeps its own, as in R's `survfit`.
    """
    is_plain = record.final.fit.clusters is None and "weights" not in record.roles
    is_survey = record.method.variance.is_design_based
    if not (is_survey or (record.fitted_family.pseudo_likelihood and not is_plain)):
        return record.final
    if (fitted := rows_for_a_sandwich(data, [])) is None:
        return record.final
    models = record.final.copies or [record.final]
    found = [_robust(record, model, *rows) for model, rows in zip(models, fitted, strict=True)]
    return replace(record.final, copies=tuple(found)) if record.final.copies else found[0]


def rows_for_a_sandwich(
    data: TrainingDataGuard, remarks: list[str]
) -> list[tuple[Array, Outcome]] | None:
    """Return each imputed copy's columns and outcome, or else warn and add to the `remarks`."""
    try:
        X, outcome, _ = data.final("", stacked=True)
    except NotAvailable:
        remarks.append(
            "The fit's own rows are not at hand, so the baseline hazard has the model's own "
            "errors, and only the slopes robust ones. The intervals may be short."
        )
        warn(remarks[-1], InferenceWarning)
        return None
    if outcome.copy is None:
        return [(X, outcome)]
    return [(X[rows], own) for rows, own in unstack(outcome)]


def _robust(record: FitRecord, model: FinalModel, X: Array, outcome: Outcome) -> FinalModel:
    family: Any = record.fitted_family
    found = model.description
    rows = Influence(family, record.method.variance, model.fit, model.basis(X), outcome)
    sets, table = family.risk_sets(rows.eta, rows.outcome), np.array(found.baseline)
    for stratum in np.unique(table[:, STRATUM]):
        own = np.flatnonzero(table[:, STRATUM] == stratum)
        knots = own[np.unique(np.linspace(0, len(own) - 1, _MOST_TIMES).round().astype(int))]
        by_time = [sets.hazard_influence(found.baseline_eta, time) for time in table[knots, TIME]]
        rates, cov = rows.of_baseline(np.column_stack(by_time) * (sets.strata == stratum)[:, None])
        # The ratio to the model's own variance changes slowly, though each may jump.
        ratio = np.diag(cov) / table[knots, VARIANCE].clip(1e-300)
        table[own, VARIANCE] *= np.interp(own, knots, ratio)
        for j, rate in enumerate(rates.T):
            table[own, GRADIENT + j] += np.interp(own, knots, rate)
    return replace(model, description=replace(found, baseline=table))
