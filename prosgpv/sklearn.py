"""scikit-learn estimators: a regressor, a classifier and a feature selector."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import check_is_fitted, validate_data

from prosgpv._messages import SelectionWarning, warn
from prosgpv._types import Array
from prosgpv.design.tables.columns import normalize
from prosgpv.design.tables.table import one_per_row
from prosgpv.families import FAMILIES
from prosgpv.model import ProSGPV
from prosgpv.options import family_name, read_family

__all__ = ["ProSGPVClassifier", "ProSGPVRegressor", "ProSGPVSelector"]


@dataclass(kw_only=True, eq=False, repr=False)
class _Estimator(BaseEstimator):
    """What the three estimators share: the options of a fit, and its linear predictor."""

    stage: int = 2
    criterion: str | float = "gic"
    null_bound: str | float = "mean_se"
    screen: str = "lasso"
    alpha: float = 0.05
    keep: Any = None
    cov_type: str = "nonrobust"
    refine: bool = False  # classifiers pickled with 0.1.0 have only this default
    random_state: Any = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = True
        return tags

    def _checked(self, X: Any, y: Any, **checks: Any) -> tuple[Any, Any]:
        # Copy, because the results keep a view of the data, which the caller may later change.
        return validate_data(
            self, X, y, accept_sparse="csc", ensure_min_samples=3, copy=True, **checks
        )

    def _select(self, X: Any, y: Any, **more: Any) -> None:
        """Run ProSGPV, and set the fitted attributes."""
        names = [f"x{j + 1}" for j in range(X.shape[1])]
        labels = list(getattr(self, "feature_names_in_", names))
        if not sparse.issparse(X):
            X, names = pd.DataFrame(X, columns=labels, copy=False), labels
        options = self.get_params() | more
        if self.keep is not None:
            keep = [self.keep] if np.ndim(self.keep) == 0 else self.keep
            if len(keep) and all(isinstance(item, bool | np.bool_) for item in keep):
                if len(keep) != len(names):
                    raise ValueError(f"keep is a mask of {len(keep)}, for {len(names)} columns.")
                keep = np.flatnonzero(keep)
            options["keep"] = [_column_name(item, labels, names) for item in keep]
        self.results_ = ProSGPV(y, X, **options).fit()
        slopes = self.results_.params[self.results_.selected]
        self.coef_ = slopes.reindex(names, fill_value=0.0).to_numpy()
        self.intercept_ = self.results_.params.get("Intercept", 0.0)
        self.support_ = np.isin(names, self.results_.selected)
        if not self.support_.any():
            warn(self._nothing_selected(), SelectionWarning)

    def _nothing_selected(self) -> str:
        """Say what an empty selection means, why it happened, and which option helps."""
        effect = "predicts the same for every row"
        if isinstance(self, SelectorMixin):
            effect = (
                "passes on no columns, and a pipeline's next step will fail with '0 feature(s)'"
            )
        count = len(self.results_.candidates)
        why = "No feature was a candidate."
        if "separation" in set(self.results_.cautions["code"]):
            why = "The candidates separate the classes, so all their intervals are wide."
        elif count:
            why = f"No candidate cleared the null region, of {count:,} judged together."
        advice = "Set refine=True, which searches further by adding and dropping single features."
        if self.refine:
            advice = "Refinement found none either. To force some features in, name them in keep=."
        return f"{type(self).__name__} selected no feature, so it {effect}. {why} {advice}"

    def _linear(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=("csr", "csc"), reset=False)
        return X @ self.coef_.ravel() + self.intercept_


@dataclass(kw_only=True, eq=False, repr=False)
class _AnyFamily(_Estimator):
    """An estimator whose family is an option."""

    family: str = "gaussian"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # Tags are read before the options are checked, so an unknown family must be no error.
        family = FAMILIES.get(family_name(self.family))
        tags.target_tags.positive_only = family is not None and family.kind.never_negative
        return tags


def _column_name(item: Any, labels: list[str], names: list[str]) -> str:
    """Turn an item of `keep`, a feature's label or position, into its name in the fit."""
    if isinstance(item, str):
        return names[labels.index(item)] if item in labels else item
    if isinstance(item, bool) or not isinstance(item, Integral) or not 0 <= int(item) < len(names):
        raise ValueError(f"keep has the position {item}, and X has {len(names)} columns.")
    return str(names[int(item)])


class ProSGPVRegressor(RegressorMixin, _AnyFamily):
    """Linear, count, quasi or Gamma regression on the variables that ProSGPV selects.

    Parameters
    ----------
    family : {"gaussian", "gamma", "poisson", "quasipoisson", "negative_binomial", "quasibinomial"}
        The kind of outcome.
    stage, criterion, null_bound, screen, alpha, cov_type, refine, random_state
        As in `prosgpv.prosgpv`.
    keep : list of str or int, optional
        Features that are always in the model, by name, position or mask.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        Zero where a feature was not selected.
    intercept_ : float
    support_ : ndarray of bool
        Which features were selected.
    results_ : ProSGPVResults
    """

    def fit(self, X: Any, y: Any) -> "ProSGPVRegressor":
        """Select the features of `X` and fit them to `y`."""
        family = read_family(self.family)
        if family == "binomial" or not FAMILIES[family].has_intercept:
            other = "ProSGPVClassifier" if family == "binomial" else "ProSGPVSelector"
            raise ValueError(f"family={family!r} is not for a regressor; use {other}.")
        self._select(*self._checked(X, y, y_numeric=True), family=family)
        return self

    def predict(self, X: Any) -> Array:
        """Return the predicted means."""
        eta = self._linear(X)
        return FAMILIES[self.results_.family].link.inverse(eta)


class ProSGPVClassifier(ClassifierMixin, _Estimator):
    """Firth's logistic regression, for two classes, on the variables that ProSGPV selects.

    Parameters
    ----------
    stage, criterion, null_bound, screen, alpha, cov_type, refine, random_state
        As in `prosgpv.prosgpv`.
    keep : list of str or int, optional
        Features that are always in the model, by name, position or mask.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The second is the event.
    coef_ : ndarray of shape (1, n_features)
        Zero where a feature was not selected.
    intercept_ : ndarray of shape (1,)
    support_ : ndarray of bool
        Which features were selected.
    results_ : ProSGPVResults
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any) -> "ProSGPVClassifier":
        """Select the features of `X` and fit them to the classes `y`."""
        X, y = self._checked(X, y)
        check_classification_targets(y)
        if type_of_target(y) != "binary":
            raise ValueError(
                f"Only binary classification is supported. y has {len(np.unique(y))} classes; "
                "wrap the estimator in OneVsRestClassifier."
            )
        self.classes_, codes = np.unique(y, return_inverse=True)
        self._select(X, pd.Categorical.from_codes(codes, self.classes_), family="binomial")
        self.coef_, self.intercept_ = self.coef_[None, :], np.array([self.intercept_])
        return self

    def decision_function(self, X: Any) -> Array:
        """Return the log odds of the second class."""
        return self._linear(X)

    def predict_proba(self, X: Any) -> Array:
        """Return the probabilities of the two classes."""
        return special.expit(np.outer(self._linear(X), [-1, 1]))

    def predict(self, X: Any) -> Array:
        """Return the more probable class."""
        second = self._linear(X) > 0
        return self.classes_[second.astype(int)]


class ProSGPVSelector(SelectorMixin, _AnyFamily):
    """A transformer that passes on the features that ProSGPV selects.

    Parameters
    ----------
    family : str
        As in `prosgpv.prosgpv`, but not "fine_gray". For "cox", `y` has two columns: time and
        status. For "ordinal", it holds numbers or is an ordered Categorical.
    stage, criterion, null_bound, screen, alpha, cov_type, refine, random_state
        As in `prosgpv.prosgpv`.
    keep : list of str or int, optional
        Features that are always passed on, by name, position or mask.

    Attributes
    ----------
    support_ : ndarray of bool
        Which features were selected.
    results_ : ProSGPVResults
    """

    def fit(self, X: Any, y: Any) -> "ProSGPVSelector":
        """Select the features of `X` for the outcome `y`."""
        family = read_family(self.family)
        if family == "fine_gray":
            raise ValueError(
                "family='fine_gray' needs event=, which ProSGPVSelector does not take. Use "
                "ProSGPV(y, X, family='fine_gray', event=...).fit().selected."
            )
        X, values = self._checked(X, y, multi_output=family == "cox")
        if values.ndim == 1:  # the check lost the order of any categories
            given = normalize(one_per_row(y, "y", pd.RangeIndex(len(values)), labelled=False))
            values = given.array if isinstance(given.dtype, pd.CategoricalDtype) else values
        self._select(X, values)
        return self

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return self.support_
