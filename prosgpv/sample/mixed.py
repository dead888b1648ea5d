"""A mixed model's sample, with its variances held at those of some fit.

A column that varies between the groups says less of its slope than one that varies within them,
since the groups' own effects blur it. So the selection must standardize each column by the part of
its variation that is informative.

- A linear model's rows are whitened, and then standardized as usual. The selection is then that of
  a plain linear model, and `unwhitened` holds the sample that it came from.
- A logistic or Poisson model's rows stay as they are. `informative` holds the share of each
  column's SD that whitening would leave, by which the lasso and the screening scale its slope.
"""

from dataclasses import replace

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family, Fit
from prosgpv.families.data import Outcome
from prosgpv.families.mixed import LinearMixed
from prosgpv.families.mixed.groups import Groups
from prosgpv.sample.matrix import DenseMatrix
from prosgpv.sample.problem import UnscaledRows
from prosgpv.sample.sample import StandardizedSample
from prosgpv.sample.standardize import standardize


def holding_variances(
    sample: StandardizedSample, family: Family, columns: Array, fit: Fit
) -> StandardizedSample:
    """Return the sample to select from, given the `fit` of some columns."""
    if isinstance(family, LinearMixed):
        return _whitened(sample, family, fit)
    rows = replace(sample.working, outcome=replace(sample.outcome, group_sd=fit.nuisance))
    eta = rows.outcome.shift(rows.block(columns, family).X @ fit.params)
    weights, groups = family.row_information(eta, rows.outcome), Groups.of(rows.outcome)
    totals, shares = groups.sums(weights).clip(1e-100), np.ones(len(sample.sd))
    reduced = totals / (1 + fit.nuisance**2 * totals)  # a group's information on its mean
    for which, values in rows.X.blocks(np.setdiff1d(np.arange(len(shares)), sample.constant)):
        Z = (values - rows.mean[which]) / rows.sd[which]
        means = groups.sums(weights[:, None] * Z) / totals[:, None]
        within = weights @ (Z - means[groups.codes]) ** 2
        left, whole = (within + w @ (means - w @ means / w.sum()) ** 2 for w in (reduced, totals))
        shares[which] = np.sqrt(left / whole.clip(1e-100)).clip(1e-4, 1)
    return replace(sample, working=rows, observed=rows, informative=shares)


def _whitened(sample: StandardizedSample, family: LinearMixed, fit: Fit) -> StandardizedSample:
    """Whiten the rows, and those of each imputed copy by its own variances."""
    whole = sample.outcome
    X, y, weights = np.empty(sample.working.X.shape, order="F"), whole.y.copy(), whole.w.copy()
    for k, (copy, own) in enumerate(
        zip(sample.copies or [sample], fit.copies or [fit], strict=True)
    ):
        at = slice(None) if whole.copy is None else np.flatnonzero(whole.copy == k)
        rows = _IndependentRows(LinearMixed(family.widths, own.nuisance["factors"]), copy.outcome)
        y[at], weights[at] = rows.transform(copy.outcome.y[:, None])[:, 0], rows.weights
        for which, values in copy.working.X.blocks(np.arange(X.shape[1])):
            X[at, which[0] : which[-1] + 1] = rows.transform(values)
    outcome = replace(whole, y=y * whole.unit + sample.y_mean, weights=weights, random_design=None)
    unusable = np.setdiff1d(np.arange(X.shape[1]), sample.usable)
    found = standardize(UnscaledRows(DenseMatrix([X]), outcome), family, sample.kept, unusable)
    same = {name: getattr(sample, name) for name in ("usable", "kept", "constant", "aliased")}
    return replace(found, **same, full_rank=sample.full_rank, unwhitened=sample)


class _IndependentRows:
    """Whitening that leaves the intercept a column of ones, as every later step assumes.

    Whitened rows stay independent under any reflection. So each outermost group is reflected until
    its intercept's column is constant, and that constant becomes the root of its rows' `weights`.
    """

    def __init__(self, family: LinearMixed, outcome: Outcome):
        self.whitening, self.root = family.whitening(outcome), np.sqrt(outcome.w)[:, None]
        self.groups = groups = Groups.of(outcome, len(family.widths) - 1)
        ones = self.whitening.apply(self.root)[:, 0]
        self.weights = (groups.sums(ones**2) / np.bincount(groups.codes))[groups.codes]
        normal = ones + np.sqrt(self.weights)  # of Householder's mirror
        self.normal = (normal / np.sqrt(groups.sums(normal**2))[groups.codes])[:, None]

    def transform(self, values: Array) -> Array:
        """Return the new rows of some columns. A constant column stays exactly the same."""
        whitened = self.whitening.apply(self.root * (values - values[0]))
        along = self.groups.sums(self.normal * whitened)[self.groups.codes]
        return values[0] + (2 * self.normal * along - whitened) / np.sqrt(self.weights)[:, None]
