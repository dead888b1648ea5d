"""Everything that a fit found, as plain data. This is what results show and what they save."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from prosgpv._messages import listing
from prosgpv._types import Array
from prosgpv.design.coding.column_builder import ColumnBuilder
from prosgpv.design.coding.offsets_strata import OffsetsAndStrata
from prosgpv.families import FAMILIES
from prosgpv.inference.final import FinalModel
from prosgpv.options import Method
from prosgpv.record.terms import SelectedTerm
from prosgpv.selection.lasso.criteria import TunedPath
from prosgpv.selection.screening import Screening
from prosgpv.selection.sgpv import sgpv


@dataclass(frozen=True)
class ScreenedTerms:
    """For `select="joint"`: every term's label, and the term of each column and cell."""

    labels: list[str]
    term_of: Array


@dataclass(frozen=True)
class FitRecord:
    """The findings. Columns are given by their positions in `names`."""

    family: str
    method: Method
    outcome_name: str
    event: str | None
    names: list[str]
    roles: dict[str, str]
    sides: OffsetsAndStrata
    by_position: list[str] | None
    nrows: int
    dropped: int
    selection_nobs: int
    usable: int
    kept: Array
    path: TunedPath | None
    screening: Screening
    passed: Array
    refined: Array
    final: FinalModel
    recipe: ColumnBuilder
    converged: bool
    cautions: list[str]
    notes: list[str]
    terms: list[SelectedTerm]
    entangled: Array  # the selected columns that an aliased column of a selected term is made of
    outcome_code: str  # as plain patsy reads it
    side_codes: list[str]  # the formula's strata() and offset(), where they can be written back
    joint: ScreenedTerms | None

    def names_of(self, columns: Array) -> list[str]:
        """Return the names of some columns."""
        return [self.names[j] for j in columns]

    def unit_names(self, columns: Array) -> list[str]:
        """Return the names of some columns or, if terms were screened, those of their terms."""
        if self.joint is None:
            return self.names_of(columns)
        return [self.joint.labels[k] for k in self.joint.term_of[columns]]

    def reference_levels(self, term: SelectedTerm) -> list[int]:
        """Return the positions of a factor's reference level and of those merged with it.

        A level with no coefficient of its own is not merged if an interaction sets it apart.
        """
        if not (levels := term.unselected_levels):
            return []
        ((factor, _),) = self.recipe.products[np.searchsorted(self.final.columns, term.columns[0])]
        parts = (part for product in self.recipe.products for part in product)
        picks = np.array([pick for label, pick in parts if label == factor])
        return [k for k in levels if np.array_equal(picks[:, k], picks[:, levels[0]])]

    @property
    def caveat(self) -> str:
        """What the final model's intervals do about the selection."""
        if self.method.inference == "split":
            return (
                "Selected on one half of the rows and fitted on the other: valid after selection."
            )
        if self.final.truncation is not None:
            return "Selective intervals and p-values: they allow for the selection."
        return "Intervals and p-values take the selection as given."

    @property
    def aliasing_note(self) -> str:
        """What an aliased level does to the other estimates, if there is one."""
        if not len(self.entangled):
            return ""
        return (
            f"The estimates of {listing(self.names_of(self.entangled))} also hold the effect of a "
            "level that cannot be estimated, so they are not comparisons with the reference level."
        )

    @property
    def footnote(self) -> str:
        """What a table of the estimates must say."""
        return f"{self.caveat} {self.aliasing_note}".strip()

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
        table["sgpv"] = np.where(np.isin(found.heads, self.kept), np.nan, values)
        table["selected"] = np.isin(
            np.arange(len(half)), found.rows[np.isin(found.candidates, self.final.columns)]
        )
        return pd.DataFrame(table, self.unit_names(found.heads))
