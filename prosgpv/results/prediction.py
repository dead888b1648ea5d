"""Predictions from the final model, with their confidence and prediction intervals.

For a row x, the linear predictor is `eta = x' b + offset`, and its variance is `x' Cov(b) x`. The
prediction, and the ends of its interval, are the inverse link of those for `eta`.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._messages import DataWarning, check_choice, warn
from prosgpv._types import Array
from prosgpv.checks import similar_labels
from prosgpv.design.coding.column_builder import new_table
from prosgpv.design.coding.factors import Factor
from prosgpv.design.coding.offsets_strata import per_row
from prosgpv.design.coding.random_terms import by_term
from prosgpv.design.dask.pickling import Portable
from prosgpv.design.tables.columns import UnseenLevel
from prosgpv.design.tables.table import Table, is_dask
from prosgpv.families.data import Outcome
from prosgpv.families.ordinal import probabilities
from prosgpv.families.parts import IDENTITY, LOGIT, SIGMA, Link
from prosgpv.inference.final import quantile
from prosgpv.options import check_flag
from prosgpv.record.record import FitRecord
from prosgpv.record.training import TrainingDataGuard
from prosgpv.results.classes import log_odds_of_classes


class Prediction:
    """Predictions and their uncertainty, as `ProSGPVResults.get_prediction` returns them.

    Intervals are computed for the linear predictor, and then transformed by the inverse link.

    For an ordinal model they are computed for the log odds of each class. The two attributes then
    have a column for each class, and the methods' tables a row for each row and ``class``.

    Attributes
    ----------
    predicted_mean : Series or DataFrame
        The predictions.
    se_mean : Series or DataFrame
        Their standard errors, by the delta method if the link is not the identity.
    """

    def __init__(
        self,
        eta: pd.Series | pd.DataFrame,
        variance: Array,
        noise: Array | None,
        df: float | Array,
        link: Link,
    ):
        self._eta, self._variance, self._noise = eta.to_numpy(), variance, noise
        self._df, self._transform = df, link.inverse
        self.predicted_mean = type(eta)(link.inverse(self._eta), *eta.axes)
        self.se_mean = type(eta)(np.sqrt(variance) * link.derivative(self._eta), *eta.axes)

    @property
    def _index(self) -> pd.Index:
        index, *classes = self.predicted_mean.axes
        if not classes:
            return index
        rows = index.repeat(len(classes[0]))
        levels = [rows.get_level_values(k) for k in range(rows.nlevels)]
        levels.append(
            pd.CategoricalIndex(np.tile(classes[0], len(index)), classes[0], ordered=True)
        )
        return pd.MultiIndex.from_arrays(levels, names=[*index.names, "class"])

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals for the mean, or prediction intervals.

        Parameters
        ----------
        obs : bool
            If True, intervals for new observations. Linear models only.
        alpha : float
            The intervals have level 1 - alpha.

        Returns
        -------
        DataFrame
            The lower and upper ends, in columns 0 and 1.
        """
        variance = self._variance
        if obs:
            if self._noise is None:
                raise ValueError(
                    "Intervals for new observations need a linear model. If that was weighted, "
                    "they also need the new rows' weights: get_prediction(new, weights=...)."
                )
            variance = variance + self._noise
        half = quantile(alpha, self._df) * np.sqrt(variance)
        ends = self._transform(np.stack([self._eta - half, self._eta + half], axis=-1))
        return pd.DataFrame(ends.reshape(-1, 2), self._index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions and intervals in one table, under statsmodels' names.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - alpha.

        Returns
        -------
        DataFrame
        """
        table = {
            "mean": self.predicted_mean.to_numpy().ravel(),
            "mean_se": self.se_mean.to_numpy().ravel(),
        }
        for name in ("mean",) if self._noise is None else ("mean", "obs"):
            ends = self.conf_int(name == "obs", alpha).to_numpy()
            table[f"{name}_ci_lower"], table[f"{name}_ci_upper"] = ends.T
        return pd.DataFrame(table, self._index)

    def __repr__(self) -> str:
        return repr(self.summary_frame())


@dataclass(frozen=True)
class NewData:
    """The arguments that all predictions share, as `ProSGPVResults.predict` documents them."""

    exog: Any
    offset: Any = None
    exposure: Any = None
    unseen: str = "raise"
    conditional: bool = False

    def __post_init__(self) -> None:
        check_choice("unseen", self.unseen, ("raise", "nan"))
        check_flag("conditional", self.conditional)


@dataclass(frozen=True)
class PredictionRows:
    """Rows to predict for. `basis` is the matrix that the final model's coefficients multiply.

    `source` is where to find their weights and strata: the `Table` of new rows, or the `Outcome` of
    the training rows.
    """

    index: pd.Index
    basis: Array
    offset: Array
    source: Any


def read_rows(record: FitRecord, data: TrainingDataGuard, new: NewData) -> PredictionRows:
    """Build the final model's columns for new rows, or else for the training rows."""
    if new.exog is None:
        if new.offset is not None or new.exposure is not None:
            raise ValueError("offset= and exposure= are for new rows; pass those rows as well.")
        X, outcome, index = data.final("Predicting for the training rows")
        own_offset = outcome.shift(np.zeros(len(X)))
        return PredictionRows(index, record.final.basis(X), own_offset, outcome)

    table, sides = new_table(new.exog, record.by_position), record.sides
    X = design_columns(record, data, table, new.unseen)
    if new.unseen == "nan":
        sides = sides.map(partial(Factor.excusing_unseen, table=table))
    new_offset = sides.new_offset(table, new.offset, new.exposure, "offset" in record.roles)
    return PredictionRows(table.index, record.final.basis(X), new_offset, table)


def design_columns(record: FitRecord, data: TrainingDataGuard, table: Table, unseen: str) -> Array:
    """Build the selected columns for new rows, with NaN where a value is missing."""
    # A term such as I(x - x.mean()) cannot be built for new rows. If the table is the training
    # table itself, the columns of the fit are used.
    if (stored := data.columns_if_same(table)) is not None:
        return stored
    recipe = record.recipe
    if unseen == "nan":
        recipe = recipe.map(partial(Factor.excusing_unseen, table=table))
    try:
        X = recipe.for_new(table)
    except UnseenLevel as error:
        raise ValueError(f"{error} To predict NaN for them, pass unseen='nan'.") from None
    factors = (*recipe.factors.values(), *record.sides.factors)
    for message in similar_labels.cautions_for_new_rows((f.source for f in factors), table):
        warn(message, DataWarning)
    return X


def predict(record: FitRecord, data: TrainingDataGuard, new: NewData, which: str | None) -> Any:
    """Return a Series of predictions, or a frame of classes. It is lazy for a Dask frame."""
    link, final = _link_for(record, which), record.final
    by_class = bool(record.classes) and which != "linear"
    if new.conditional and not record.random:
        raise ValueError("conditional=True adds random effects, and this model has none.")
    if is_dask(new.exog):
        _refuse_arrays(new.exog, offset=new.offset, exposure=new.exposure)
        each = Portable(partial(_predict_partition, record, replace(new, exog=None), which))
        meta = dict.fromkeys(record.classes, float) if by_class else (None, float)
        return new.exog.map_partitions(each, meta=meta)
    rows = read_rows(record, data, new)
    eta = rows.basis @ final.fit.params + rows.offset
    if new.conditional:
        eta += effects_of_groups(record, rows.source, new.unseen)
    if by_class:
        found = probabilities(eta, np.asarray(final.description.thresholds), len(record.classes))
        return pd.DataFrame(found, rows.index, record.classes)
    if record.classes:  # from predictors of zero, as the thresholds are
        eta += final.center @ final.fit.params
    return pd.Series(link.inverse(eta), rows.index)


def with_intervals(
    record: FitRecord, data: TrainingDataGuard, new: NewData, which: str | None, weights: Any
) -> Prediction:
    """Return the predictions together with the variances that their intervals need."""
    link, final = _link_for(record, which), record.final
    if record.sides.absorbed:
        raise ValueError(
            "With absorb=, predictions have no intervals, since the absorbed effects have no "
            "standard errors. Use predict(), or effect() to compare values of a variable."
        )
    rows = read_rows(record, data, new)
    if record.classes and which != "linear":
        found = log_odds_of_classes(final, rows.basis, rows.offset, len(record.classes))
        log_odds = pd.DataFrame(found[0], rows.index, record.classes)
        return Prediction(log_odds, found[1], None, found[2], LOGIT)
    if record.classes:  # from predictors of zero, as the thresholds are
        rows = replace(rows, basis=rows.basis + final.center)
    eta = pd.Series(rows.basis @ final.fit.params + rows.offset, rows.index)
    variance = np.einsum("ij,ij->i", rows.basis @ final.fit.cov, rows.basis)

    # A prediction interval adds the variance of a new observation, sigma**2 / weight.
    noise = None
    if record.fitted_family.scale is SIGMA:
        scale = float(final.description.statistics["scale"])
        if record.method.variance.is_design_based:  # a sampling weight is no precision
            noise = np.full(len(eta), scale)
        elif new.exog is None:
            noise = scale / rows.source.w
        elif weights is not None or "weights" not in record.roles:
            noise = scale / per_row(rows.source, 1.0 if weights is None else weights, "weights")
    if noise is not None:
        noise = noise + _variance_of_new_groups(record, rows.source, new.unseen)
    return Prediction(eta, variance, noise, final.df(rows.basis), link)


def effects_of_groups(record: FitRecord, source: Outcome | Table, unseen: str = "raise") -> Any:
    """Return what any predicted random effects add, for the training rows or for new ones."""
    if isinstance(source, Table):
        return sum(term.new_effect(source, unseen) for term in record.random)
    parts = by_term(record.random, source)
    return sum(np.sum(np.asarray(term.effects)[at] * Z, axis=1) for term, at, Z in parts)


def _variance_of_new_groups(record: FitRecord, source: Outcome | Table, unseen: str) -> Any:
    if isinstance(source, Table):
        designs = [term.new_design(source, unseen) for term in record.random]
    else:
        designs = [Z for _, _, Z in by_term(record.random, source)]
    pairs = zip(designs, record.final.description.random_cov, strict=True)
    return sum(np.sum(Z @ cov * Z, axis=1) for Z, cov in pairs)


def _link_for(record: FitRecord, which: str | None) -> Link:
    """Return the link between the linear predictor and the prediction asked for."""
    link = record.fitted_family.link
    which = link.predictions[0] if which is None else which
    check_choice("which", which, link.predictions)
    return IDENTITY if which == "linear" else link


def _refuse_arrays(frame: Any, **given: Any) -> None:
    """Raise if an array is given for a Dask frame, since every partition would get all of it."""
    for role, values in given.items():
        if frame.npartitions > 1 and np.ndim(values) > 0:
            raise TypeError(
                f"With a Dask DataFrame, {role} must be the name of a column or one number. Add "
                "the values to the frame as a column."
            )


def _predict_partition(
    record: FitRecord, new: NewData, which: str | None, partition: pd.DataFrame
) -> Any:
    no_data = TrainingDataGuard(None, record.final.columns, record.sides)  # workers get no rows
    return predict(record, no_data, replace(new, exog=partition), which)
