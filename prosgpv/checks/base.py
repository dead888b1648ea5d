"""What a check is, what it is given, and running them all."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import Flag
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from prosgpv._messages import Caution, DataWarning, InferenceWarning, SelectionWarning
from prosgpv._types import Array
from prosgpv.design.design import Design
from prosgpv.families.base import Fit
from prosgpv.inference.estimate import Estimated
from prosgpv.record.record import FitRecord
from prosgpv.sample.problem import UnscaledRows
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.refit import refit
from prosgpv.variance import MODEL_BASED

Run = TypeVar("Run", bound=Callable[[Any], Iterable[str]])
# A column is missed if, added alone, it passes a test at LEVEL over the number of columns, and
# explains this SHARE of the deviance.
LEVEL, SHARE = 0.05, 0.02
_ORDER = (DataWarning, SelectionWarning, InferenceWarning, None)


class Needs(Flag):
    """What a check needs. With FIT it is given a `Case`, and otherwise only the `Design`."""

    DESIGN = 0
    FIT = 1
    ROWS = 2  # in memory, as those of a Dask frame are not
    FIT_AND_ROWS = 3


@dataclass(frozen=True)
class Check:
    """A check that yields the texts of its warnings or, with no `category`, of notes.

    It runs only where it `applies`. `unmade` says what it cannot look for without the rows.
    """

    code: str
    category: type[Warning] | None
    needs: Needs
    unmade: str
    applies: Callable[[Any], Any]
    run: Callable[[Any], Iterable[str]]


CHECKS: list[Check] = []


def check(
    code: str,
    category: type[Warning] | None,
    needs: Needs = Needs.FIT,
    unmade: str = "",
    applies: Callable[[Any], Any] = lambda _: True,
) -> Callable[[Run], Run]:
    """Register a function as a `Check`."""

    def register(run: Run) -> Run:
        CHECKS.append(Check(code, category, needs, unmade, applies, run))
        CHECKS.sort(key=lambda one: (_ORDER.index(one.category), Needs.FIT in one.needs))
        return run

    return register


class Fitted(NamedTuple):
    """Some columns of a sample, and their fit."""

    sample: StandardizedSample
    columns: Array
    fit: Fit

    def first_copy(self) -> "Fitted":
        """Return the fit to the first imputed copy, if there are copies."""
        copies = self.sample.copies
        return Fitted(copies[0], self.columns, self.fit.copies[0]) if copies else self


class Case:
    """A fit, as the checks see it. `diagnostics` are the family's, of any first imputed copy."""

    def __init__(self, design: Design, found: Estimated, record: FitRecord):
        self.design, self.found, self.record = design, found, record
        self.family, self.selection = design.spec.family, found.selection
        self.final = Fitted(found.sample, found.final.columns, found.fit)
        self.candidates = Fitted(
            self.selection.sample, self.selection.candidates.columns, self.selection.candidate_fit
        )
        self.diagnostics = (found.final.copies or [found.final])[0].description.diagnostics

    @cached_property
    def selected(self) -> Fitted:
        """The selected model on the rows that chose it: a split's first half, or whitened ones."""
        if self.found.sample is self.selection.sample:
            return self.final
        sample, columns = self.selection.sample, self.selection.support.columns
        return Fitted(sample, columns, refit(sample, self.family, columns, MODEL_BASED))


def run_checks(design: Design, case: Case | None = None) -> tuple[list[Caution], list[str]]:
    """Return the warnings and the notes. With no `case`, only the design is checked."""
    notes: list[str] = []
    cautions, unmade, has_rows = [], [], isinstance(design.data, UnscaledRows)
    for one in CHECKS:
        given = case if Needs.FIT in one.needs else design
        if given is None or not one.applies(given):
            continue
        if one.unmade and not has_rows:
            unmade.append(one.unmade)
        if has_rows or Needs.ROWS not in one.needs:
            if one.category is None:
                notes += one.run(given)
            else:
                cautions += [Caution(one.code, text) for text in one.run(given)]
    if unmade:
        notes.append(
            f"A Dask DataFrame is not checked for: {'; '.join(unmade)}. To check for those, fit a "
            "part of it in memory."
        )
    return cautions, notes


def category_of(caution: Caution) -> Any:
    """Return the class of warning that goes with a caution's code."""
    return next(one.category for one in CHECKS if one.code == caution.code)
