"""Everything that a fit found, as plain data. This is what results show and what they save."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._messages import Caution, listing
from prosgpv._types import Array
from prosgpv.design.coding.column_builder import ColumnBuilder, Product
from prosgpv.design.coding.offsets_strata import OffsetsAndStrata
from prosgpv.design.coding.outcome import OutcomeReader
from prosgpv.design.coding.random_terms import RandomTerm
from prosgpv.design.distributions import Distributions
from prosgpv.families import FAMILIES, Family
from prosgpv.families.base import first_slope
from prosgpv.families.mixed import with_random_effects
from prosgpv.inference.final import FinalModel
from prosgpv.options import Method
from prosgpv.record.adjustment import Adjustment
from prosgpv.record.terms import Aliases, SelectedTerm, in_full
from prosgpv.selection.lasso.criteria import TunedPath
from prosgpv.selection.screening import Screening
from prosgpv.selection.sgpv import sgpv


@dataclass(frozen=True)
class ScreenedTerms:
    """For `select="joint"`: every term's label, and the term that each column belongs to.

    `term_of` covers the design columns, and then the indicators of levels that the lasso was given.
    """

    labels: list[str]
    term_of: Array


@dataclass(frozen=True)
class FitRecord:
    """What a fit found. Arrays of columns hold their positions in `names`."""

    # The model and its data
    family: str
    method: Method
    outcome_name: str
    event: str | None  # which value of the outcome is the event, in words
    names: list[str]  # of all the design columns
    roles: dict[str, str]  # the name of what was given as weights, offset, groups and so on
    sides: OffsetsAndStrata
    outcome_reader: OutcomeReader | None  # None in files of formats 1 to 3
    by_position: list[str] | None  # for a fit to arrays, the names of a new matrix's columns
    nrows: int  # the rows that were used
    dropped: int  # the rows that were not

    # The selection
    selection_nobs: int
    usable: int  # how many columns were neither constant nor aliased
    kept: Array  # the columns that `keep` forced in
    path: TunedPath | None  # None if no lasso was run
    screening: Screening
    passed: Array  # the columns that passed the screening, and the kept ones
    refined: Array  # those columns after refinement, but before their terms were completed

    # The selected model
    final: FinalModel
    recipe: ColumnBuilder  # builds the selected columns for new rows
    distributions: Distributions | None  # of their variables; see `TrainingDataGuard` for the rest
    converged: bool
    cautions: list[Caution]  # issued as warnings, and repeated in the summary
    notes: list[str]  # only in the summary
    terms: list[SelectedTerm]
    entangled: Array  # the selected columns whose estimates absorb the effect of an aliased level
    aliases: Aliases | None  # None before format 4
    outcome_code: str  # the outcome, as plain patsy reads it
    side_codes: list[str]  # the formula's strata() and offset(), likewise
    joint: ScreenedTerms | None  # None unless select="joint"
    adjustment: Adjustment | None  # None unless there is a treatment
    random: list[RandomTerm]  # from the innermost

    @property
    def fitted_family(self) -> Family:
        """The family as it was fitted, which some options change."""
        family = self.method.variance.fitted(FAMILIES[self.family])
        family = with_random_effects(family, tuple(len(term.names) for term in self.random))
        return family.absorbing() if self.sides.absorbed else family

    @property
    def intercept(self) -> list[str]:
        """The name of the final model's intercept, or no name if it has none."""
        return ["Intercept"] * first_slope(self.final.fit.params, self.final.columns)

    @property
    def reported(self) -> Array:
        """The selected columns whose coefficients are meant to be read: all but the controls."""
        return self.final.columns if self.adjustment is None else self.adjustment.columns

    @property
    def reported_terms(self) -> list[SelectedTerm]:
        """Their terms."""
        reported = set(self.reported.tolist())
        return [term for term in self.terms if term.columns[0] in reported]

    def names_of(self, columns: Array) -> list[str]:
        """Return the names of some columns."""
        return [self.names[j] for j in columns]

    def in_words(self, columns: Array) -> list[str]:
        """Return the names of some selected columns as a paper has them, such as "race (black)"."""
        found = {}
        for term in self.terms:
            at = () if term.level_columns is None else term.level_columns
            levels = dict(zip(at, term.levels or (), strict=False))
            for j, part in zip(term.columns, term.parts, strict=True):
                is_a_curve = self.has_basis(term) and len(self.product_of(j)) == 1
                part = "" if is_a_curve else levels.get(j, part)
                found[j] = f"{term.name} ({part})" if part else term.name
        return [found[j] for j in columns]

    def unit_names(self, columns: Array) -> list[str]:
        """Return the names of some columns or, if terms were screened, those of their terms."""
        if self.joint is None:
            return self.names_of(columns)
        return [self.joint.labels[k] for k in self.joint.term_of[columns]]

    def product_of(self, column: int) -> Product:
        """Return what a selected column is made of."""
        return self.recipe.products[np.searchsorted(self.final.columns, column)]

    def has_basis(self, term: SelectedTerm) -> bool:
        """Tell whether a term holds a spline, or another numeric factor of several columns."""
        parts = self.product_of(term.columns[0])
        return any(self.recipe.factors[label].width > 1 for label, _ in parts)

    def reference_levels(self, term: SelectedTerm) -> list[int]:
        """Return the positions of a factor's reference level and of those merged with it.

        A level with no coefficient of its own is not merged if an interaction sets it apart.
        """
        if not (levels := term.unselected_levels):
            return []
        ((factor, _),) = self.product_of(term.columns[0])
        parts = (part for product in self.recipe.products for part in product)
        # A row for each selected column that uses the factor, with its value at each level.
        coding = np.array([values for label, values in parts if label == factor])
        reference = coding[:, levels[0]]
        return [k for k in levels if np.array_equal(coding[:, k], reference)]

    @property
    def caveat(self) -> str:
        """A sentence that says whether the final model's intervals allow for the selection."""
        if self.adjustment is not None:
            return "The treatment's intervals and p-values allow for the selection of the controls."
        if self.method.inference == "split":
            return (
                "Selected on one half of the rows and fitted on the other: valid after selection."
            )
        if self.final.truncation is not None:
            return "Selective intervals and p-values: they allow for the selection."
        return "Intervals and p-values take the selection as given."

    def caveat_of(self, slopes: Array) -> str:
        """Return the `caveat` of contrasts, given how many slopes each combines."""
        if self.final.truncation is None or slopes.max(initial=0) <= 1:
            return self.caveat
        if (slopes == 1).any():
            return (
                "Selective intervals and p-values allow for the selection. But those of an effect "
                "that combines several coefficients, such as a spline's, take it as given."
            )
        return (
            "These effects combine several coefficients, so their intervals and p-values take the "
            "selection as given. Selective ones exist for single coefficients only."
        )

    def aliasing_note(self, for_a_paper: bool = True) -> str:
        """Return a sentence that names any estimates that absorb an aliased level's effect."""
        if not len(self.entangled):
            return ""
        names = (self.in_words if for_a_paper else self.names_of)(self.entangled)
        return (
            f"The estimates of {listing(names)} also hold the effect of a "
            "level that cannot be estimated, so they are not comparisons with the reference level."
        )

    @property
    def selected(self) -> list[str]:
        """The names of the selected columns."""
        return self.names_of(self.final.columns)

    @property
    def coefficient_names(self) -> list[str]:
        """The names of the final model's coefficients."""
        return self.intercept + self.selected

    @property
    def products(self) -> list[Product]:
        """What each selected column is made of, and then each aliased one."""
        return self.recipe.products + (self.aliases.products if self.aliases else [])

    @property
    def classes(self) -> list[Any]:
        """An ordinal outcome's classes, from the lowest. Empty for any other family."""
        if self.final.thresholds is None or self.outcome_reader is None:
            return []
        return self.outcome_reader.parts[0].factor.levels or []

    @property
    def competing(self) -> list[Any]:
        """The statuses that compete with the event. Their levels follow censoring's and its own."""
        if not FAMILIES[self.family].kind.competing_events or self.outcome_reader is None:
            return []
        return (self.outcome_reader.parts[-1].factor.levels or [])[2:]

    @property
    def thresholds(self) -> pd.Series:
        """An ordinal model's cut points, named as in R: "low|middle"."""
        names = [f"{in_full(a)}|{in_full(b)}" for a, b in pairwise(self.classes)]
        values, found = np.full(len(names), np.inf), self.final.thresholds
        if found is not None:  # the estimation half of a split may lack the highest classes
            values[: len(found)] = found
        return pd.Series(values, pd.Index(names, dtype=str))

    def threshold_errors(self, alpha: float) -> pd.DataFrame:
        """Return the thresholds' standard errors, and the two ends of their intervals."""
        found = pd.DataFrame(self.final.threshold_errors(alpha), columns=["std_err", 0, 1])
        return found.reindex(range(len(self.classes) - 1)).set_axis(self.thresholds.index)

    @property
    def lambda_(self) -> float | None:
        """The lasso's chosen lambda."""
        return None if self.path is None else float(self.path.lasso.lambdas[self.path.best])

    def screening_with_verdicts(self) -> pd.DataFrame:
        """Return `screening_table` with a `verdict`: why each row is selected, or why not."""
        table = self.screening_table()
        rows = zip(self.screening.heads, table["selected"], strict=True)
        return table.assign(verdict=[self._verdict(column, selected) for column, selected in rows])

    def _verdict(self, column: int, selected: bool) -> str:
        passed, in_refined = column in self.passed, column in self.refined
        if column in self.kept:
            return "kept (forced)"
        if selected and self.adjustment is not None:  # whether or not it passed
            return "control"
        if not selected:
            return "refined out" if passed and not in_refined else "dropped"
        if not in_refined:  # it was added afterwards, to complete a term or an interaction
            return "with its term" if self.joint is None else "contained"
        return "selected" if passed else "refined in"

    def screening_table(self) -> pd.DataFrame:
        """Return each candidate's estimate, interval and SGPV, and whether it was selected."""
        screening = self.screening
        half = screening.z * screening.std_err
        lower, upper = screening.estimate - half, screening.estimate + half
        sgpvs = sgpv(lower, upper, -screening.null_bound, screening.null_bound)
        selected_rows = screening.rows[np.isin(screening.candidates, self.final.columns)]
        table = {
            "estimate": screening.estimate,
            "std_err": screening.std_err,
            "lower": lower,
            "upper": upper,
            "sgpv": np.where(np.isin(screening.heads, self.kept), np.nan, sgpvs),
            "selected": np.isin(np.arange(len(half)), selected_rows),
        }
        return pd.DataFrame(table, self.unit_names(screening.heads))
