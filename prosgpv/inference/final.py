"""The last step: the selected model, on the original scale.

It is fitted on standardized columns. A slope in the original units is the standardized one times
SD(y) / SD(x), where SD(y) is 1 unless the outcome was standardized too.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from prosgpv._errors import NotAvailable
from prosgpv._types import Array
from prosgpv.families.base import Family, Fit, FitStatistics, first_slope
from prosgpv.families.mixed.reml import satterthwaite
from prosgpv.inference import pooled
from prosgpv.inference.influence import with_robust_thresholds
from prosgpv.inference.selective.truncated import Truncation
from prosgpv.options import Method, check_alpha
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.refit import between
from prosgpv.selection.term_tests import quality
from prosgpv.variance import Variance
from prosgpv.variance.heteroskedastic import Jackknife

_OF_A_LIKELIHOOD = ("llf", "llnull", "aic", "bic")


@dataclass(frozen=True)
class FinalModel:
    """A fit in original units, with the predictors measured from `center`.

    Keeping the centre apart lets columns far from zero be predicted with no loss of digits. A
    pooled model has the models of its `copies`, and selective intervals have their `truncation`.
    With CR2 and in a linear mixed model, `dfs` holds each coefficient's degrees of freedom.
    """

    columns: Array
    center: Array
    fit: Fit
    description: FitStatistics
    nobs: int
    df_resid: int
    copies: tuple["FinalModel", ...] = ()
    truncation: Truncation | None = None
    dfs: Array | None = None

    def basis(self, X: Array) -> Array:
        """Return the columns that `fit.params` multiplies, for rows of the selected variables."""
        ones = np.ones((len(X), first_slope(self.fit.params, self.columns)))
        return np.hstack([ones, X - self.center])

    def uncentring(self) -> Array:
        """Return the matrix that moves the intercept to predictors of zero."""
        move = np.eye(len(self.fit.params))
        if len(move) > len(self.center):
            move[0, 1:] = -self.center
        return move

    @property
    def params(self) -> Array:
        """The coefficients."""
        return self.uncentring() @ self.fit.params

    @property
    def cov(self) -> Array:
        """Their covariance."""
        move = self.uncentring()
        return move @ self.fit.cov @ move.T

    @property
    def thresholds(self) -> Array | None:
        """An ordinal model's cut points, for predictors of zero."""
        centred = self.description.thresholds
        return None if centred is None else centred + self.center @ self.fit.params

    @property
    def has_threshold_errors(self) -> bool:
        """Whether it has thresholds with errors, which results saved before 0.4.0 lack."""
        return (self.copies or [self])[0].description.threshold_cov is not None

    def with_thresholds(self) -> "FinalModel":
        """Return a model whose `fit` has the slopes and then the thresholds, to combine them."""
        if not self.has_threshold_errors:
            raise NotAvailable(
                "An earlier release saved these results without the thresholds' errors. Fit the "
                "model again."
            )
        copies, found = tuple(copy.with_thresholds() for copy in self.copies), self.description
        params, size = np.r_[self.fit.params, found.thresholds], len(self.columns)
        if copies:  # Rubin's rules
            cov = np.mean([copy.fit.cov for copy in copies], axis=0)
            cov += between(np.array([copy.fit.params for copy in copies]))
        else:
            rates = np.vstack([np.eye(size), np.asarray(found.threshold_rates)])
            cov = rates @ self.fit.cov @ rates.T
            cov[size:, size:] += found.threshold_cov
        return replace(self, fit=replace(self.fit, params=params, cov=cov), copies=copies)

    def threshold_errors(self, alpha: float) -> Array:
        """Return a row of standard error, lower end and upper end for each of the `thresholds`."""
        joint, values = self.with_thresholds(), np.asarray(self.thresholds)
        weights = np.hstack([np.tile(self.center, (len(values), 1)), np.eye(len(values))])
        std_err = np.sqrt(np.abs(np.einsum("ij,ij->i", weights @ joint.fit.cov, weights)))
        std_err[np.isinf(values)] = np.nan  # the estimation half of a split may lack a class
        half = quantile(alpha, joint.df(weights)) * std_err
        return np.column_stack([std_err, values - half, values + half])

    @property
    def std_err(self) -> Array:
        """The coefficients' standard errors."""
        return np.sqrt(np.abs(np.diag(self.cov)))  # a sandwich's 0 can round to a negative

    def missing_share(self, basis: Array) -> Array:
        """Return the share of the variance of each `basis @ fit.params` that imputation adds."""
        between_copies = between(np.array([copy.fit.params for copy in self.copies]))
        added = np.einsum("ij,ij->i", basis @ between_copies, basis)
        total = np.einsum("ij,ij->i", basis @ self.fit.cov, basis)
        return added / np.maximum(total, 1e-300)

    def df(self, basis: Array | None = None) -> Any:
        """Return the degrees of freedom of the coefficients, or of some combinations of them."""
        complete = self.complete_df(basis)
        if not self.copies:
            return complete
        share = self.missing_share(self.uncentring() if basis is None else basis)
        return pooled.degrees_of_freedom(share, len(self.copies), complete)

    def complete_df(self, basis: Array | None = None) -> Any:
        """Return those that complete data would give: with CR2, the fewest of a row's parts."""
        if self.dfs is None or basis is None:
            return self.fit.df if self.dfs is None else self.dfs
        if (own := self.satterthwaite(basis)) is not None:
            return own
        parts = np.abs(basis) * np.sqrt(np.abs(np.diag(self.fit.cov)))
        counts = parts >= 1e-8 * parts.max(axis=1, keepdims=True, initial=0)
        return np.where(counts, self.dfs, np.inf).min(axis=1, initial=self.fit.df)

    def satterthwaite(self, basis: Array) -> Array | None:
        """Return those of a linear mixed model, averaged over any copies. None for other models."""
        found = [
            satterthwaite(basis, model.fit.cov, changes)
            for model in self.copies or [self]
            if (changes := model.description.cov_changes) is not None
        ]
        return np.mean(found, axis=0) if found else None

    def pvalues(self) -> Array:
        """Return the coefficients' two-sided p-values; selective ones are at least the usual."""
        usual = two_sided_pvalue(self.params / self.std_err, self.df())
        if self.truncation is None:
            return usual
        return np.maximum(usual, self._selective_pvalues)

    @cached_property
    def _selective_pvalues(self) -> Array:
        assert self.truncation is not None
        return self.truncation.pvalues(self.params)

    def intervals(self, alpha: float) -> Array:
        """Return a row of lower and upper ends for each coefficient.

        A selective interval is stretched to hold the usual one. Alone, it can be tiny and far from
        an estimate that lies at the edge of its region.
        """
        half = quantile(alpha, self.df()) * self.std_err
        lower, upper = self.params - half, self.params + half
        if self.truncation is not None:
            selective_lower, selective_upper = self._selective_ends(alpha)
            lower, upper = np.minimum(lower, selective_lower), np.maximum(upper, selective_upper)
        return np.column_stack([lower, upper])

    def _selective_ends(self, alpha: float) -> tuple[Array, Array]:
        """Return the ends of the truncated intervals, which exclude zero just if p < alpha.

        With Student's t, the tests that an interval inverts need not be nested in alpha, so the
        interval and the p-value can disagree. The end nearer zero is then moved to fit the p-value.
        """
        assert self.truncation is not None
        lower, upper = self.truncation.intervals(self.params, check_alpha(alpha)).T
        positive, significant = self.params > 0, self._selective_pvalues < alpha
        gap = np.where(positive, lower, -upper)  # from zero; negative if the interval holds it
        gap = np.where(significant, np.maximum(gap, 1e-9 * self.std_err), np.minimum(gap, 0))
        return np.where(positive, gap, lower), np.where(positive, upper, -gap)


def quantile(alpha: float, df: Any) -> Any:
    """Return the multiplier of a two-sided interval: Student's t, or normal if `df` is infinite."""
    tail = check_alpha(alpha) / 2
    return -(special.ndtri(tail) if np.isinf(df).all() else special.stdtrit(df, tail))


def two_sided_pvalue(statistic: Array, df: Any) -> Array:
    """Return the p-values of Student's t, or of the normal distribution if `df` is infinite."""
    tail = -np.abs(statistic)
    return 2 * (special.ndtr(tail) if np.isinf(df).all() else special.stdtr(df, tail))


def final_model(
    sample: StandardizedSample, family: Family, support: Array, fit: Fit, described: bool = True
) -> FinalModel:
    """Undo the standardization of the support's fit and, if it is `described`, add statistics."""
    first = int(family.has_intercept)
    units = sample.outcome.unit / np.append(np.ones(first), sample.sd[support])
    params = fit.params * units
    params[:first] += sample.y_mean
    cov = fit.cov * np.outer(units, units)
    scaled = replace(fit, params=params, cov=cov, model_cov=None, copies=(), sandwich=None)
    center, skip = sample.mean[support], first * sample.is_absorbed
    if sample.is_absorbed:  # the effects take the intercept's place, and the columns' means'
        center, scaled = 0 * center, replace(scaled, params=params[skip:], cov=cov[skip:, skip:])
    pairs = zip(sample.copies, fit.copies, strict=True)
    copies = tuple(final_model(copy, family, support, own, described) for copy, own in pairs)
    if not (described or sample.has_random_effects):  # whose description has their df
        description = FitStatistics({})
    elif copies:
        description = pooled.describe([copy.description for copy in copies])
    else:
        data = sample.data(support, family)
        description = family.given(fit.nuisance).describe(data, fit)
        if description.thresholds is not None and fit.sandwich is not None:
            description = with_robust_thresholds(description, family, data, fit)
        description = family.in_units(description, units)
    counts = sample.nobs, sample.residual_df(len(params))
    final = FinalModel(support, center, scaled, description, *counts, copies)
    if fit.sandwich is None:
        return replace(final, dfs=final.satterthwaite(final.uncentring()))
    if fit.sandwich.variance.is_design_based:
        own = {key: v for key, v in description.statistics.items() if key not in _OF_A_LIKELIHOOD}
        return replace(final, description=replace(description, statistics=own))
    if fit.sandwich.variance.df_by_coefficient and len(params) > skip:
        coefficients = list((final.uncentring() @ np.diag(units)[skip:])[:, None])
        return replace(final, dfs=quality(sample, family, support, fit, coefficients)[:, 0])
    return final


def final_variance(family: Family, method: Method) -> Variance:
    """Return how the final model's standard errors are estimated."""
    # The variables that half of the rows miss make a long-tailed outcome overdispersed.
    if method.inference == "split" and family.kind.long_tailed and not method.variance.is_robust:
        return Jackknife()
    return method.variance
