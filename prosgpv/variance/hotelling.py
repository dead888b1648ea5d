"""The test of a term under robust or clustered errors.

A sandwich is too small, or singular, when few rows or clusters carry a term, and its chi-square
test then finds noise significant. For a term of k columns we use a plain form of the approximate
Hotelling test of Tipton and Pustejovsky (2015):

1. Under the model's own variance, let A_g be cluster g's share of the term's covariance, so that
   the A_g sum to the identity. Without clusters, each row is one. The effective degrees of freedom
   are `eta = k (k + 1) / sum(trace(A_g @ A_g) + trace(A_g) ** 2)`.
2. Scale Wald's statistic Q down by the sandwich's expected shrinkage under that model.
3. Refer `Q (eta - k + 1) / (eta k)` to F(k, eta - k + 1). With `eta <= k - 1` there is no test.
4. Never give a smaller p-value than the model's own variance does.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from prosgpv._types import Array
from prosgpv.families.base import Family, Fit
from prosgpv.families.data import Outcome, RegressionData
from prosgpv.families.newton import square_root
from prosgpv.variance.base import Variance, comparable_model_cov, with_model_errors
from prosgpv.variance.unit_sums import UnitSums, distinct_units
from prosgpv.variance.wald import normal_score, wald

# A robust error or test with fewer degrees of freedom than this is warned of.
FEW_DF = 4.5
# A term passes the screen at about this normal score.
PASSING_SCORE = 3.0
# A single column with this many degrees of freedom keeps the z test that its interval has.
PLENTY_OF_DF = 30
# A sandwich is singular in a direction where it has less than this share of its mean size.
_SINGULAR = 1e-4
# How many sums by cluster are held at once.
_MOST_CELLS = 2**24


@dataclass(frozen=True)
class RobustTest:
    """Wald's `statistic`, the F test's denominator `df`, and the normal `score` of its p-value.

    The statistic and score are NaN if the term cannot be tested. `model_score` is that of the test
    with the model's own variance.
    """

    statistic: float
    df: float
    score: float
    model_score: float

    @property
    def lacks_power(self) -> bool:
        """Whether there is no test, or a clear effect fails it for want of degrees of freedom."""
        if np.isnan(self.score):
            return True
        return self.df < FEW_DF and self.score < PASSING_SCORE < self.model_score

    @property
    def pvalue(self) -> float:
        """The test's p-value."""
        return float(2 * special.ndtr(-self.score))


def effective_df(fit: Fit) -> Array:
    """Return each coefficient's eta, for a fit that has a sandwich."""
    return np.mean([one.sandwich.effective_df for one in fit.copies or [fit]], axis=0)


def involved_in(hypothesis: Array) -> Array:
    """Mark the coefficients that a hypothesis is about."""
    return (np.abs(hypothesis) > 1e-9 * np.abs(hypothesis).max()).any(axis=0)


def needs_own_test(fit: Fit, hypothesis: Array) -> bool:
    """Tell, without a pass over the rows, whether the usual z test may fail."""
    involved = involved_in(hypothesis)
    return not (
        fit.converged and involved.sum() == 1 and effective_df(fit)[involved][0] >= PLENTY_OF_DF
    )


def test(
    family: Family, outcome: Outcome, fit: Fit, hypothesis: Array, quality: Array
) -> RobustTest | None:
    """Carry out steps 2 to 4, given `sandwich_quality`. Return None if the z test does hold."""
    (eta, shrinkage), k, estimate = quality, len(hypothesis), hypothesis @ fit.params
    if k == 1 and fit.converged and eta >= PLENTY_OF_DF:
        return None
    model_cov = comparable_model_cov(fit, family, outcome)
    robust, model = (hypothesis @ cov @ hypothesis.T for cov in (fit.cov, model_cov))
    model_score = normal_score(wald(estimate, model), k, with_model_errors(fit, family, outcome).df)
    df = eta - k + 1
    if df < 1e-6 or shrinkage < 1e-6:
        return RobustTest(np.nan, 0.0, np.nan, model_score)
    # The ratios of the robust variance to the model's own, in their principal directions.
    whiten = np.linalg.inv(square_root(model))
    ratios = np.linalg.eigvalsh(whiten @ robust @ whiten.T)
    if ratios[0] > _SINGULAR * ratios.mean():
        statistic = wald(estimate, robust)
    else:  # only the sandwich's mean size can be used (Rao and Scott 1981)
        statistic = wald(estimate, model) / max(ratios.mean(), _SINGULAR)
    score = normal_score(statistic * min(shrinkage, 1) * df / eta, k, df)
    return RobustTest(statistic, df, min(score, model_score), model_score)


def plain_test(
    family: Family, outcome: Outcome, fit: Fit, hypothesis: Array, quality: Array
) -> RobustTest:
    """Carry out step 3 alone, for a sandwich that is not too small. The statistic is then F."""
    eta, k, estimate = quality[0], len(hypothesis), hypothesis @ fit.params
    model_cov = comparable_model_cov(fit, family, outcome)
    robust, model = (hypothesis @ cov @ hypothesis.T for cov in (fit.cov, model_cov))
    model_score, df = normal_score(wald(estimate, model), k), eta - k + 1
    whiten = np.linalg.inv(square_root(model))
    if min(df, quality[1]) < 1e-6 or np.linalg.eigvalsh(whiten @ robust @ whiten.T)[0] < 1e-10:
        return RobustTest(np.nan, 0.0, np.nan, model_score)
    statistic = wald(estimate, robust) * df / eta
    return RobustTest(statistic / k, df, normal_score(statistic, k, df), model_score)


def sandwich_quality(
    family: Family, data: RegressionData, fit: Fit, hypotheses: list[Array]
) -> Array:
    """Return a row of eta and the expected shrinkage for each hypothesis.

    Transform the coefficients so that the information is the identity. Let U then be the family's
    `information_rows`, so that U'U = I, and let D be an orthonormal basis of the hypothesis's k
    directions. With U_g the rows of cluster g,

        M_g = U_g' U_g D,    A_g = D' M_g

    Residuals are smaller than errors, so the sandwich's expected size is only
    `1 - sum(M_g ** 2) / k` of the truth. The shrinkage is that, times the sandwich's correction.
    """
    variance, correction = fit.sandwich.variance, fit.sandwich.correction
    own, family = with_model_errors(fit, family, data.outcome), family.given(fit.nuisance)
    root = square_root(own.cov)
    bases = [np.linalg.qr((hypothesis @ root).T)[0] for hypothesis in hypotheses]
    term_of = np.repeat(np.arange(len(bases)), [basis.shape[1] for basis in bases])
    by_term = _ClusterSums(variance, family, own, root, np.hstack(bases), term_of)

    sums = np.zeros((3, len(bases)))
    # Each direction needs a vector for each cluster. If those are many, take several passes.
    size = max(_MOST_CELLS // (fit.clusters * len(root)), 1) if fit.clusters else len(term_of)
    for first in range(0, len(term_of), size):
        batch = np.arange(first, min(first + size, len(term_of)))
        sums += data.total(partial(by_term.sum_rows, batch), UnitSums.result)
    k, (leverage, trace_of_square, square_of_trace) = np.bincount(term_of), sums
    eta = k * (k + 1) / np.maximum(trace_of_square + square_of_trace, 1e-300)
    expected_size = 1 - leverage / k
    if correction is None:  # enlarging the residuals has made up for it, unless they are all zero
        return np.column_stack([eta, np.where(expected_size > 1e-6, 1.0, 0.0)])
    return np.column_stack([eta, expected_size * correction])


@dataclass(frozen=True)
class _ClusterSums:
    """The sums over clusters of `M_g ** 2`, `trace(A_g @ A_g)` and `trace(A_g) ** 2`, by term.

    `directions` holds every term's D side by side, and `term_of` the term of each of its columns.
    A pass over the rows covers one `batch` of those columns. `sandwich_quality` has the notation.
    """

    variance: Variance
    family: Family
    fit: Fit
    root: Array
    directions: Array
    term_of: Array

    def sum_rows(self, batch: Array, X: Array, outcome: Outcome) -> UnitSums:
        """Return each cluster's trace(A_g) and M_g or, without clusters, the three sums."""
        U = self.family.information_rows(self.fit, X, outcome) @ self.root
        UD = U @ self.directions
        traces = UD**2 @ np.eye(self.term_of[-1] + 1)[self.term_of]  # by row and term
        finish = partial(self.finish, batch)
        if (labels := self.variance.units(outcome)) is None:
            squares = np.sum(traces**2, axis=0)  # A_g has rank one, so the last two sums are equal
            return UnitSums(
                None, np.array([np.sum(U**2, axis=1) @ traces, squares, squares]), finish
            )
        from scipy import sparse

        distinct, position = distinct_units(labels)
        members = sparse.csr_array((np.ones(len(U)), (position, np.arange(len(U)))))
        products = [members.multiply(UD[:, j]) @ U for j in batch]
        return UnitSums(distinct, np.hstack([members @ traces, *products]), finish)

    def finish(self, batch: Array, by_cluster: Array) -> Array:
        """Return the three sums, once each cluster is complete."""
        count = self.term_of[-1] + 1
        traces, products = np.hsplit(by_cluster, [count])
        sums = np.zeros((3, count))
        for term, M in zip(self.term_of[batch], np.hsplit(products, len(batch)), strict=True):
            sums[0, term] += np.sum(M**2)
            sums[1, term] += np.sum((M @ self.directions[:, self.term_of == term]) ** 2)
        if batch[0] == 0:  # every pass has all the traces, and they must count once
            sums[2] = np.sum(traces**2, axis=0)
        return sums
