"""Everything that a fit found, as plain data. This is what results show and what they save."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from prosgpv._messages import listing
from prosgpv._types import Array
from prosgpv.design.build import Design
from prosgpv.design.recipe import Recipe
from prosgpv.design.survey import left_out_notes
from prosgpv.families.base import Fit
from prosgpv.options import Method
from prosgpv.selection.algorithm import Problem, Selection
from prosgpv.selection.candidates import TunedPath
from prosgpv.selection.final import FinalModel
from prosgpv.selection.screening import Screening


@dataclass(frozen=True)
class Record:
    """The findings. Columns are given by their positions in `names`."""

    family: str
    method: Method
    outcome_name: str
    event: str | None
    names: list[str]
    roles: dict[str, str]
    offset_column: str | None
    by_position: list[str] | None
    dropped: int
    selection_nobs: int
    usable: int
    kept: Array
    path: TunedPath | None
    screening: Screening
    passed: Array
    refined: Array
    final: FinalModel
    recipe: Recipe
    converged: bool
    cautions: list[str]
    notes: list[str]

    def names_of(self, columns: Array) -> list[str]:
        """Return the names of some columns."""
        return [self.names[j] for j in columns]


@dataclass(frozen=True)
class Training:
    """The data of a fit. With `inference="split"`, `estimation` holds the final model's rows."""

    problem: Problem
    index: pd.Index | None
    estimation: Array | None


def make_record(design: Design, method: Method, selection: Selection, final: FinalModel) -> Record:
    """Collect what the stages found, and word what the user should be warned of."""
    names, sample, path = design.layout.names, selection.sample, selection.path
    candidates = selection.screening.candidates
    if "Intercept" in names and names.index("Intercept") not in sample.constant:
        raise ValueError("A predictor is named 'Intercept', as the intercept is. Rename it.")
    reasons = {names[j]: "constant" for j in sample.constant}
    reasons |= {
        names[j]: "aliased, a linear combination of other columns" for j in selection.aliased
    }
    lost = np.setdiff1d(selection.support, final.columns) if method.inference == "split" else ()
    reasons |= {names[j]: "constant or aliased in the estimation rows" for j in lost}
    cautions = [*design.cautions, *left_out_notes(reasons)]
    if path and not path.lasso.complete and path.best >= len(path.criterion) - 2:
        cautions.append(
            "The lasso did not converge beyond the chosen lambda, so the criterion may not have "
            "reached its minimum."
        )
    cautions += _trouble("The refit of the candidates", selection.candidate_fit, candidates, names)
    cautions += _trouble("The final model", final.fit, final.columns, names)
    if final.fit.exact or selection.candidate_fit.exact:
        cautions.append(
            "Perfect fit: the outcome is an exact linear function of "
            f"{listing([names[j] for j in final.columns])}, so standard errors and intervals mean "
            "nothing. Check whether a predictor was computed from the outcome."
        )
    return Record(
        family=design.spec.family.name,
        method=method,
        outcome_name=design.spec.formula.outcome_name,
        event=design.event,
        names=names,
        roles=design.spec.roles,
        offset_column=design.offset_column,
        by_position=design.by_position,
        dropped=design.dropped,
        selection_nobs=sample.nobs,
        usable=len(sample.usable),
        kept=sample.kept,
        path=path,
        screening=selection.screening,
        passed=selection.passed,
        refined=selection.refined,
        final=final,
        recipe=design.layout.recipe(final.columns),
        converged=selection.candidate_fit.converged and final.fit.converged,
        cautions=[*cautions, *final.description.cautions],
        notes=design.notes,
    )


def _trouble(what: str, fit: Fit, columns: Array, names: list[str]) -> list[str]:
    if fit.converged:
        return []
    moving = listing([names[j] for j in columns[fit.diverged]]) or "the intercept"
    return [
        f"{what} did not converge: the estimates of {moving} keep growing, as when a group has "
        "no events, and their intervals cannot be trusted. Merge rare levels or leave them out."
    ]
