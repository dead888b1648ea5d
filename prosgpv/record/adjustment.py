"""What a fit with `treatment=` adjusted for, why, and what it would have found without."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from prosgpv._types import Array
from prosgpv.design.design import Design
from prosgpv.inference.estimate import Estimated
from prosgpv.inference.final import FinalModel, final_model
from prosgpv.options import Method
from prosgpv.selection.refit import refit


@dataclass(frozen=True)
class Adjustment:
    """The treatment's columns in the final model, and the controls by name.

    The `unadjusted` model has the treatment, any terms that it is crossed with, and nothing else.
    """

    columns: Array
    controls: list[str]
    predicts_outcome: Array
    predicts_treatment: Array
    unadjusted: FinalModel
    method: Method  # the options of the selection for the outcome

    def table(self) -> pd.DataFrame:
        """Return a row for each control, with the steps that chose it."""
        reasons = {
            "predicts_outcome": self.predicts_outcome,
            "predicts_treatment": self.predicts_treatment,
        }
        return pd.DataFrame(reasons, pd.Index(self.controls, dtype=str))


def make_adjustment(design: Design, method: Method, found: Estimated) -> Adjustment | None:
    """Describe the double selection, if there is a treatment."""
    treatment, chosen, layout = design.treatment, found.controls, design.layout
    if treatment is None or chosen is None:
        return None
    family, sample, columns = design.spec.family, found.sample, found.final.columns
    own = np.intersect1d(columns, treatment.columns)
    crude = np.intersect1d(columns, np.r_[own, treatment.modifiers])
    fit = refit(sample, family, crude, method.variance)

    def names(some: Array) -> list[str]:
        if method.select == "columns":
            return [layout.names[j] for j in some]
        terms = (layout.formula.terms[k] for k in np.unique(layout.term_of[some]))
        return list(map(layout.formula.term_label, terms))

    controls = names(np.setdiff1d(columns, own))
    return Adjustment(
        own,
        controls,
        np.isin(controls, names(chosen.of_outcome)),
        np.isin(controls, names(chosen.of_treatment)),
        final_model(sample, family, crude, fit, described=False),
        chosen.method,
    )
