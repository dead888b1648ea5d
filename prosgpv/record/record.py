"""Everything that a fit found, as plain data. This is what results show and what they save."""

from dataclasses import dataclass

import pandas as pd

from prosgpv._types import Array
from prosgpv.design.build import Design
from prosgpv.design.recipe import Recipe
from prosgpv.inference.final import FinalModel
from prosgpv.options import Method
from prosgpv.record.cautions import find_cautions
from prosgpv.selection.algorithm import Problem, Selection
from prosgpv.selection.lasso.tuning import TunedPath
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
    """Collect what the stages found."""
    names, sample, family = design.layout.names, selection.sample, design.spec.family
    if "Intercept" in names and names.index("Intercept") not in sample.constant:
        raise ValueError("A predictor is named 'Intercept', as the intercept is. Rename it.")
    return Record(
        family=family.name,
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
        path=selection.path,
        screening=selection.screening,
        passed=selection.passed,
        refined=selection.refined,
        final=final,
        recipe=design.layout.recipe(final.columns),
        converged=selection.candidate_fit.converged and final.fit.converged,
        cautions=[*design.cautions, *find_cautions(names, selection, final, family.least_squares)],
        notes=design.notes,
    )
