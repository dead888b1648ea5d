"""The training data that results keep, with a check that the user has not edited it since."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from prosgpv._errors import NotAvailable
from prosgpv._types import Array
from prosgpv.design.coding.column_builder import ColumnBuilder, Fingerprint
from prosgpv.design.coding.offsets_strata import OffsetsAndStrata
from prosgpv.design.distributions import Distributions, count, summarize
from prosgpv.design.tables.table import Table
from prosgpv.design.variables import Variable
from prosgpv.families.data import Outcome
from prosgpv.sample.matrix import BLOCK_CELLS, DenseMatrix
from prosgpv.sample.partitions import Partitions
from prosgpv.sample.problem import SelectionInput, UnscaledRows
from prosgpv.sample.resampling import Subsample


@dataclass(frozen=True)
class TrainingSet:
    """The data of a fit.

    With `inference="split"`, `estimation` is the final model's half. `term_of` holds the term of
    each design column, and is None in files of formats 1 to 3. `variables` holds those that
    are not design columns themselves, from format 7 on.
    """

    problem: SelectionInput
    index: pd.Index | None
    estimation: Subsample | None
    fingerprint: Fingerprint | None = None
    term_of: Array | None = None
    variables: dict[str, Variable] = field(default_factory=dict)


class TrainingDataGuard:
    """Hands out the training data, or says why it cannot.

    Small data is copied whole. Of large data, only the selected columns are copied, and only if
    they are few. The rest stays a view of the user's data, whose checksum is compared before each
    use. The methods' `purpose` names what needs the data, and starts any error message.
    """

    def __init__(self, training: TrainingSet | None, selected: Array, sides: OffsetsAndStrata):
        self._training, self._selected, self._sides = training, selected, sides
        self._copy: Array | None = None
        rows = training and training.problem.data
        if training is None or not isinstance(rows, UnscaledRows):
            return
        n, p = rows.X.shape
        if n * p <= BLOCK_CELLS and isinstance(rows.X, DenseMatrix):
            own = UnscaledRows(rows.X.copy(), rows.outcome)
            self._training = replace(training, problem=replace(training.problem, data=own))
        elif 4 * len(selected) <= p or n * len(selected) <= BLOCK_CELLS:
            self._copy = rows.X.columns(selected)

    @property
    def in_memory(self) -> bool:
        """Whether the fit had its rows in memory, and they were not removed."""
        return self._training is not None and isinstance(self._training.problem.data, UnscaledRows)

    def distributions(self, recipe: ColumnBuilder, known: Distributions) -> Distributions:
        """Summarize the selected variables that are not `known`, if the data is at hand.

        A fit puts off those of a Dask frame, which take a pass, and plain numeric columns, whose
        sorting would double the time of a large linear fit.
        """
        data = self._training and self._training.problem.data
        if isinstance(data, Partitions) and recipe.products and not known:
            try:
                return data.distributions(self._selected)
            except Exception as error:  # its files may be gone, and any reader has its own errors
                raise NotAvailable(f"{type(error).__name__}: {error}") from error
        pending = {name: k for name, k in recipe.plain_columns.items() if name not in known}
        if not (pending and isinstance(data, UnscaledRows)):
            return {}
        X = self._selected_columns("This")
        return summarize({name: count(X[:, k], data.outcome.size) for name, k in pending.items()})

    def _selected_columns(self, purpose: str) -> Array:
        if self._copy is not None:
            return self._copy
        return self.problem_with_rows(purpose)[1].X.columns(self._selected)

    def whole(self, purpose: str) -> TrainingSet:
        """Return all the data that the fit was given."""
        if self._training is None:
            raise NotAvailable(
                f"{purpose} needs the data, but these results were saved with remove_data=True. "
                "Fit again, or load results that were saved with their data."
            )
        rows = self._training.problem.data
        if isinstance(rows, UnscaledRows) and rows.X.has_changed():
            raise NotAvailable(
                f"{purpose} needs the data, which was changed in place after the fit. Fit again, "
                "on a copy if you mean to edit it."
            )
        return self._training

    def if_any(self, purpose: str) -> TrainingSet | None:
        """Return all the data, or None if the results were saved without it."""
        return self._training and self.whole(purpose)

    def selection_problem(self, purpose: str) -> SelectionInput:
        """Return the data that the selection was made on: all of it, or its half of a split."""
        training = self.whole(purpose)
        if training.estimation is None:
            return training.problem
        rows = _require_rows(training.problem, purpose)
        return replace(training.problem, data=training.estimation.rest(rows.outcome).of(rows))

    def problem_with_rows(self, purpose: str) -> tuple[SelectionInput, UnscaledRows]:
        """Return all the data, and its individual rows."""
        problem = self.whole(purpose).problem
        return problem, _require_rows(problem, purpose)

    def variable(self, name: str, names: list[str], purpose: str) -> pd.Series | None:
        """Return a variable in the final model's rows, if it is held. `names` are the columns'."""
        training = self.whole(purpose)
        if name in training.variables:
            values = training.variables[name].series()
        elif name in names:
            X = _require_rows(training.problem, purpose).X
            values = pd.Series(X.columns(np.array([names.index(name)]))[:, 0])
        else:
            return None
        part = training.estimation
        return values if part is None else values.iloc[part.rows]

    def columns_if_same(self, table: Table) -> Array | None:
        """Return the selected columns, NaN in dropped rows, if this is the training table."""
        known = self._training and self._training.fingerprint
        if not (known and known.matches(table)):
            return None
        X = np.full((len(table), len(self._selected)), np.nan)
        used = self.problem_with_rows("Predicting")[1].X.columns(self._selected)
        X[slice(None) if known.rows is None else known.rows] = used
        return X

    def final(self, purpose: str, stacked: bool = False) -> tuple[Array, Outcome, pd.Index]:
        """Return the selected columns, the outcome and the index of the final model's rows.

        Imputed copies are refused, unless they may come `stacked`. The offset holds any fitted
        absorbed effects.
        """
        training = self._training
        if self._copy is None or training is None:
            training = self.whole(purpose)
        rows = _require_rows(training.problem, purpose)
        if rows.outcome.copy is not None and not stacked:
            raise NotAvailable(
                f"{purpose} needs a single data set, and this fit pools several imputed copies. "
                "For fitted values, use predict(copy). To check the model, fit it to one copy: "
                "prosgpv(res.formula, copy, keep=res.selected_terms), with the same family."
            )
        X = rows.X.columns(self._selected) if self._copy is None else self._copy
        assert training.index is not None
        if rows.outcome.absorbed is not None:
            offset = rows.outcome.shift(self._sides.effect_of(rows.outcome.absorbed))
            return X, replace(rows.outcome, offset=offset), training.index
        if training.estimation is None:
            return X, rows.outcome, training.index
        part = training.estimation
        return X[part.rows], part.outcome(rows.outcome), training.index[part.rows]


def _require_rows(problem: SelectionInput, purpose: str) -> UnscaledRows:
    if not isinstance(problem.data, UnscaledRows):
        raise NotAvailable(
            f"{purpose} needs the individual rows, and a fit to a Dask DataFrame keeps only sums "
            "over them. For fitted values, use predict(data). For anything else, fit "
            "data.compute(), or a sample of it."
        )
    return problem.data
