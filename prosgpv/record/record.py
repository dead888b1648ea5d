"""Everything that a fit found, as plain data. This is what results show and what they save."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from prosgpv._types import Array
from prosgpv.design.recipe import Recipe
from prosgpv.families import FAMILIES
from prosgpv.inference.final import FinalModel
from prosgpv.options import Method
from prosgpv.selection.lasso.tuning import TunedPath
from prosgpv.selection.screening import Screening
from prosgpv.selection.sgpv import sgpv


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

    @property
    def selected(self) -> list[str]:
        """The names of the selected columns."""
        return self.names_of(self.final.columns)

    @property
    def coefficient_names(self) -> list[str]:
        """The names of the final model's coefficients."""
        return ["Intercept"] * FAMILIES[self.family].has_intercept + self.selected

    @property
    def lambda_(self) -> float | None:
        """The lasso's chosen lambda."""
        return None if self.path is None else float(self.path.lasso.lambdas[self.path.best])

    def screening_table(self) -> pd.DataFrame:
        """Return each candidate's estimate, interval and SGPV, and whether it was selected."""
        found = self.screening
        half = found.z * found.std_err
        lower, upper = found.estimate - half, found.estimate + half
        values = sgpv(lower, upper, -found.null_bound, found.null_bound)
        table = {"estimate": found.estimate, "std_err": found.std_err, "lower": lower}
        table["upper"] = upper
        table["sgpv"] = np.where(np.isin(found.candidates, self.kept), np.nan, values)
        table["selected"] = np.isin(found.candidates, self.final.columns)
        return pd.DataFrame(table, self.names_of(found.candidates))
