"""Predicting from results."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._messages import warn
from prosgpv._types import Array
from prosgpv.design import similar_labels
from prosgpv.design.coding.column_builder import new_table
from prosgpv.design.coding.offsets_strata import per_row
from prosgpv.design.dask.pickling import Portable
from prosgpv.design.tables.table import is_dask
from prosgpv.record.record import FitRecord
from prosgpv.results import prediction
from prosgpv.results.findings import Findings
from prosgpv.results.prediction import Prediction
from prosgpv.results.survival import Subjects, baselines, survival_curves


class Predictor(Findings):
    """The predictions of `ProSGPVResults`."""

    @property
    def fittedvalues(self) -> pd.Series:
        """The default predictions for the final model's rows."""
        return self.predict()

    def _linear(self, exog: Any, offset: Any, exposure: Any = None) -> tuple[pd.Series, Array, Any]:
        """Return the linear predictor, the basis behind it, and the table or outcome it is for."""
        index, basis, shift, source = self._rows(exog, offset, exposure)
        return pd.Series(basis @ self._final.fit.params + shift, index), basis, source

    def _rows(self, exog: Any, offset: Any, exposure: Any) -> tuple[pd.Index, Array, Array, Any]:
        if exog is None:
            if offset is not None or exposure is not None:
                raise ValueError("offset= and exposure= are for new rows; pass them as well.")
            X, outcome, index = self._data.final("Predicting for the training rows")
            return index, self._final.basis(X), outcome.shift(np.zeros(len(X))), outcome
        table = new_table(exog, self._record.by_position)
        known = self._data.columns_if_same(table)
        basis = self._final.basis(self._record.recipe.for_new(table) if known is None else known)
        has_option = "offset" in self._record.roles
        shift = self._record.sides.new_offset(table, offset, exposure, has_option)
        if known is None:
            factors = (*self._record.recipe.factors.values(), *self._record.sides.factors)
            for doubt in similar_labels.doubts_in_new_rows((f.source for f in factors), table):
                warn(doubt)
        return table.index, basis, shift, table

    def _subjects(self, exog: Any, offset: Any) -> tuple[Subjects, Any]:
        if not baselines(self._final):
            raise ValueError(f"Survival curves need a Cox model, and this one is {self.family}.")
        index, basis, shift, source = self._rows(exog, offset, None)
        stratum = source.strata if exog is None else self._record.sides.new_stratum(source)
        return Subjects(
            index, basis, shift, np.zeros(len(index), int) if stratum is None else stratum
        ), source

    def predict(
        self,
        exog: Any = None,
        *,
        which: str | None = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> Any:
        """Predict from the selected model.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New rows with the selected variables; by default the training rows. A model made from
            arrays also takes a matrix of all its columns.
        which : {"mean", "linear", "risk"}, optional
            By default the mean. Cox models give the linear predictor (the default) or the
            relative risk, both against a subject at the training means.
        offset, exposure : str, float or array_like, optional
            By default they are read from `exog`. Needed if the model's was an array. If the model
            has both ``offset=`` and ``offset()`` in its formula, `offset` stands for the first,
            and the second is still read from `exog`. With a Dask frame, give a name or a number.

        Returns
        -------
        Series
            On the index of `exog`, NaN where a needed value is missing. Lazy for a Dask frame.
        """
        transform = prediction.transform_for(self._record, which)
        if is_dask(exog):
            _refuse_arrays(exog, offset=offset, exposure=exposure)
            each = Portable(partial(_predict_partition, self._record, which, offset, exposure))
            return exog.map_partitions(each, meta=(None, float))
        eta = self._linear(exog, offset, exposure)[0]
        return pd.Series(transform(eta.to_numpy()), eta.index)

    def get_prediction(
        self,
        exog: Any = None,
        *,
        which: str | None = None,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
    ) -> Prediction:
        """Predict with confidence intervals and, for linear models, prediction intervals.

        Unless ``inference="split"``, they take the selection as given.

        Parameters
        ----------
        exog, which, offset, exposure
            As in `predict`.
        weights : str, float or array_like, optional
            The new rows' weights, which the prediction intervals of a weighted fit need.

        Returns
        -------
        Prediction
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``summary_frame()``.
        """
        transform = prediction.transform_for(self._record, which)
        eta, basis, source = self._linear(exog, offset, exposure)
        variance = np.einsum("ij,ij->i", basis @ self._final.fit.cov, basis)
        noise = None
        if self._family.least_squares:
            if exog is None:
                noise = self.scale / source.w
            elif weights is not None or "weights" not in self._record.roles:
                given = 1.0 if weights is None else weights
                noise = self.scale / per_row(source, given, "weights")
        return Prediction(eta, variance, noise, self._final.df(basis), transform)

    def predict_survival(
        self,
        exog: Any = None,
        times: Any = None,
        *,
        offset: Any = None,
        which: str = "mean",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Predict survival curves from a Cox model, each row in its own stratum.

        Parameters
        ----------
        exog, offset
            As in `predict`.
        times : array_like, optional
            By default each event time, and the end of follow-up.
        which : {"mean", "lower", "upper"}
            The curves, or an end of their pointwise bands, which take the selection as given.
        alpha : float
            The bands have level 1 - alpha.

        Returns
        -------
        DataFrame
            A row for each subject and a column for each time; NaN past the end of follow-up.
        """
        return survival_curves(self._final, self._subjects(exog, offset)[0], times, which, alpha)


def _refuse_arrays(frame: Any, **given: Any) -> None:
    """Raise if an array is given for a Dask frame, since every partition would get all of it."""
    for role, values in given.items():
        if frame.npartitions > 1 and np.ndim(values) > 0:
            raise TypeError(
                f"With a Dask DataFrame, {role} must be the name of a column or one number. Add "
                "the values to the frame as a column."
            )


def _predict_partition(
    record: FitRecord, which: str | None, offset: Any, exposure: Any, rows: pd.DataFrame
) -> Any:
    return Predictor(record, None).predict(rows, which=which, offset=offset, exposure=exposure)
