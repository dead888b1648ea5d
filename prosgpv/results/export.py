"""The selected model in the forms that other packages read: statsmodels, and table makers."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from prosgpv._messages import listing, warn
from prosgpv.families import FAMILIES
from prosgpv.inference.final import final_covariance
from prosgpv.record.record import FitRecord
from prosgpv.record.training import TrainingDataGuard

# The statistics that maketables asks for under other names than ours.
MAKETABLES_NAMES = {
    "N": "nobs",
    "r2": "rsquared",
    "adj_r2": "rsquared_adj",
    "ll": "llf",
    "se_type": "cov_type",
}


class Names(NamedTuple):
    """The names that table makers look for in a statsmodels model."""

    endog_names: str
    exog_names: list[str]


def selected_formula(record: FitRecord) -> str:
    """Write the outcome and the selected terms as a formula, and warn of what it cannot express."""
    if changed := [term.label for term in record.terms if term.is_cut or term.recoded]:
        warn(
            f"`formula` gives another model than the selected one: it brings in more columns "
            f"of {listing(changed)}. With select='terms' or select='joint' the two agree. "
            "`params` has the selected model's own columns."
        )
    terms = [term.code for term in record.terms]
    # statsmodels cannot read Surv(), so a survival formula is for prosgpv alone, and can keep its
    # strata() and offset(). Any other formula must do without them.
    if "Surv" in FAMILIES[record.family].outcome_forms:
        terms += record.side_codes
    elif record.side_codes:
        warn(
            f"`formula` leaves out {listing(record.side_codes)}, which statsmodels cannot read. "
            "Pass it as offset= when you fit the formula."
        )
    right_side = " + ".join(terms) if terms else "1"
    return f"{record.outcome_code} ~ {right_side}"


def statsmodels_results(record: FitRecord, data: TrainingDataGuard) -> Any:
    """Return statsmodels' results for the final model, built from our estimates."""
    family, final = FAMILIES[record.family], record.final
    X, outcome, index = data.final("refit")
    if family.has_intercept:
        X = np.column_stack([np.ones(len(X)), X])
    return family.given(final.fit.nuisance).to_statsmodels(
        pd.Series(outcome.y, index, name=record.outcome_name, copy=True),
        pd.DataFrame(X, index, record.coefficient_names, copy=True),
        outcome,
        final.params,
        final_covariance(family, record.method),
    )
