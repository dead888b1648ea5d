"""Predicting from results."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._types import Array
from prosgpv.design.table import is_dask
from prosgpv.record.record import Record
from prosgpv.results import prediction
from prosgpv.results.findings import Findings
from prosgpv.results.prediction import Prediction


class Predictor(Findings):
    """The predictions of `ProSGPVResults`."""

    @property
    def fittedvalues(self) -> pd.Series:
        """The default predictions for the final model's rows."""
        return self.predict()

    def _linear(self, exog: Any, offset: Any) -> tuple[pd.Series, Array, Any]:
        """Return the linear predictor, the basis behind it, and the table or outcome it is for."""
        source: Any
        if exog is not None:
            source, basis, shift = prediction.read_new(self._record, self._data, exog, offset)
            return pd.Series(basis @ self._final.fit.params + shift, source.index), basis, source
        if offset is not None:
            raise ValueError("offset= is for new rows; pass them as well.")
        X, source, index = self._data.final("Predicting for the training rows")
        basis = self._final.basis(X)
        return pd.Series(source.shift(basis @ self._final.fit.params), index), basis, source

    def predict(self, exog: Any = None, *, which: str | None = None, offset: Any = None) -> Any:
        """Predict from the selected model.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New rows with the selected variables; by default the training rows. A model made from
            arrays also takes a matrix of all its columns.
        which : {"mean", "linear", "risk"}, optional
            By default the mean. Cox models give the linear predictor (the default) or the
            relative risk, both against a subject at the training means.
        offset : str, float or array_like, optional
            Needed if the model's offset was an array.

        Returns
        -------
        Series
            On the index of `exog`, NaN where a needed value is missing. Lazy for a Dask frame.
        """
        transform = prediction.transform_for(self._record, which)
        if is_dask(exog):
            each = partial(_predict_partition, self._record, which, offset)
            return exog.map_partitions(each, meta=(None, float))
        eta = self._linear(exog, offset)[0]
        return pd.Series(transform(eta.to_numpy()), eta.index)

    def get_prediction(
        self, exog: Any = None, *, which: str | None = None, offset: Any = None, weights: Any = None
    ) -> Prediction:
        """Predict with confidence intervals and, for linear models, prediction intervals.

        Parameters
        ----------
        exog, which, offset
            As in `predict`.
        weights : str, float or array_like, optional
            The new rows' weights, which the prediction intervals of a weighted fit need.

        Returns
        -------
        Prediction
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``summary_frame()``.
        """
        transform = prediction.transform_for(self._record, which)
        eta, basis, source = self._linear(exog, offset)
        variance = np.einsum("ij,ij->i", basis @ self._final.fit.cov, basis)
        noise = None
        if self._family.least_squares:
            if exog is None:
                noise = self.scale / source.w
            elif weights is not None or "weights" not in self._record.roles:
                given = 1.0 if weights is None else weights
                noise = self.scale / prediction.per_row(source, given, "weights")
        return Prediction(eta, variance, noise, self._final.fit.df, transform)

    def predict_survival(
        self, exog: Any = None, times: Any = None, *, offset: Any = None
    ) -> pd.DataFrame:
        """Predict survival curves from a Cox model.

        Parameters
        ----------
        exog, offset
            As in `predict`.
        times : array_like, optional
            By default each event time, and the end of follow-up.

        Returns
        -------
        DataFrame
            A row for each subject and a column for each time; NaN past the end of follow-up.
        """
        baseline = self._final.description.baseline
        if baseline is None:
            raise ValueError(f"Survival curves need a Cox model, and this one is {self.family}.")
        return prediction.survival_curves(baseline, self._linear(exog, offset)[0], times)


def _predict_partition(record: Record, which: str | None, offset: Any, rows: pd.DataFrame) -> Any:
    return Predictor(record, None).predict(rows, which=which, offset=offset)
