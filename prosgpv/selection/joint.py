"""Whole terms as the units of selection, in a way that no coding of a factor can change."""

from dataclasses import dataclass, replace

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family, Fit
from prosgpv.sample import aliasing
from prosgpv.sample.matrix import DenseMatrix, probe
from prosgpv.sample.problem import TermHierarchy
from prosgpv.sample.sample import StandardizedRows, StandardizedSample
from prosgpv.selection.robust_test import robust_tests
from prosgpv.selection.wald import normal_score, wald

# A standardized slope with a larger variance, in a fit that did not converge, has no finite value.
_DIVERGED = 1e3


def by_terms(sample: StandardizedSample, terms: TermHierarchy, keep: Array) -> StandardizedSample:
    """Keep terms whole, and give a factor back the columns that aliasing took.

    Which of them it took depends on the coding, and on terms that may never be candidates.
    """
    back = sample.aliased[np.isin(terms.term_of[sample.aliased], terms.cells)]
    if sample.rows.compared_sets is not None:  # no coding helps what is constant in every risk set
        back = back[sample.rows.within(back).any(axis=0)]
    usable = np.union1d(sample.usable, back)
    kept = np.intersect1d(terms.complete(keep), usable)
    aliased, full_rank = np.setdiff1d(sample.aliased, back), sample.full_rank and not len(back)
    return replace(sample, usable=usable, kept=kept, aliased=aliased, full_rank=full_rank)


def for_the_lasso(
    sample: StandardizedSample, family: Family, terms: TermHierarchy
) -> tuple[StandardizedSample, Array]:
    """Return a sample with an indicator for every level, and where its columns came from."""
    if not len(terms.cells):
        return sample, np.arange(len(sample.sd))
    term_of, rows = np.r_[terms.term_of, terms.cells], sample.rows
    plain = sample.usable[~np.isin(terms.term_of[sample.usable], terms.cells)]
    cells = np.setdiff1d(len(terms.term_of) + np.arange(len(terms.cells)), sample.constant)
    columns = np.r_[plain, cells]
    # The indicators are collinear, so glmnet's answer depends on their order. Their scores give
    # one that knows nothing of labels.
    score = family.lasso.score(rows.null_predictor(family.lasso), rows.outcome)
    pull = rows.products(score.T - score.mean())[0, columns] / np.linalg.norm(score)
    columns = columns[np.lexsort((sample.sd[columns], pull.round(8), term_of[columns]))]

    def narrowed(source: StandardizedRows) -> StandardizedRows:
        X = DenseMatrix([source.X.columns(columns)])
        return StandardizedRows(X, source.outcome, source.mean[columns], source.sd[columns])

    seen = narrowed(rows)
    observed = seen if sample.observed is rows else None
    if observed is None and isinstance(sample.observed, StandardizedRows):
        observed = narrowed(sample.observed)
    direction = probe(rows.X.shape[0]) - probe(rows.X.shape[0]).mean()
    signature = np.abs(seen.products(direction[None, :] / np.linalg.norm(direction))[0])
    kept = np.isin(term_of[columns], terms.term_of[sample.kept])
    order = np.argsort(~kept, kind="stable")
    usable = np.setdiff1d(order, aliasing.duplicates(seen.X, seen.mean, seen.sd, order, signature))
    mean, sd, none = sample.mean[columns], sample.sd[columns], usable[:0]
    made = StandardizedSample(
        seen, observed, mean, sd, sample.y_mean, usable, usable[kept[usable]], none
    )
    return replace(made, full_rank=False, largest=sample.largest), columns


def whole_terms(sample: StandardizedSample, terms: TermHierarchy, columns: Array) -> Array:
    """Return every usable column of the terms that some columns, or cells, touch or contain."""
    touched = np.r_[terms.term_of, terms.cells][columns]
    return np.intersect1d(terms.columns(terms.closure(touched)), sample.usable)


@dataclass(frozen=True)
class TermEstimates:
    """Each term's estimate and standard error, and the covariance that they come from.

    `settled` is False for a term whose standard error must not count in the null bound.
    `untestable` holds the terms that robust errors cannot test, or test with next to no power.
    """

    estimate: Array
    std_err: Array
    cov: Array
    settled: Array
    untestable: Array


def term_estimates(
    sample: StandardizedSample, family: Family, terms: TermHierarchy, columns: Array, fit: Fit
) -> TermEstimates:
    """Put each term on the scale of a single standardized column.

    A term's columns are made orthogonal to those of the terms below it, and then uncorrelated
    with SD 1. Its standard error is the root of their mean variance, and its estimate is that
    times the normal score of its Wald test.
    """
    first, term_of = len(fit.params) - len(columns), terms.term_of[columns]
    move = np.eye(len(fit.params))[first:]
    if len(np.unique(term_of)) < len(columns) or len(terms.contained) or not sample.full_rank:
        data = sample if sample.original is None else sample.original.sample
        if (key := columns.tobytes()) not in data.cache:
            data.cache[key] = _to_orthonormal(data, terms, columns)
        move[:, first:] = data.cache[key]
    hypotheses = [move[term_of == term] for term in np.unique(term_of)]
    free_widths = np.unique(term_of[~np.isin(columns, sample.kept)], return_counts=True)[1]
    if fit.clusters is not None and (widest := free_widths.max(initial=0)) >= fit.clusters:
        raise ValueError(
            f"select='joint' cannot test a term of {widest} columns with {fit.clusters} "
            "clusters. Merge levels, or use select='terms'."
        )
    estimates, std_errs, settled, untestable = [], [], [], []
    tests = robust_tests(sample, family, columns, fit, hypotheses)
    for k, (hypothesis, test) in enumerate(zip(hypotheses, tests, strict=True)):
        slopes, finite = hypothesis @ fit.params, _finite_directions(hypothesis, fit)
        rows = finite if len(finite) else hypothesis
        std_errs.append(np.sqrt(np.abs(np.sum(rows * (rows @ fit.cov))) / len(rows)))
        if test is None:
            score = normal_score(wald(slopes, hypothesis @ fit.cov @ hypothesis.T), len(slopes))
        else:
            score = test.score
            if test.lacks_power:
                untestable.append(k)
        if len(slopes) > 1:
            estimates.append(score * std_errs[-1])
        else:
            estimates.append(
                slopes[0] if test is None else np.sign(slopes[0]) * score * std_errs[-1]
            )
        settled.append(len(finite) > 0 and not np.isnan(score))
    return TermEstimates(
        np.array(estimates),
        np.array(std_errs),
        move @ fit.cov @ move.T,
        np.array(settled, dtype=bool),
        np.array(untestable, dtype=np.intp),
    )


def _finite_directions(hypothesis: Array, fit: Fit) -> Array:
    """Leave out of a term the directions in which its estimate is on its way to infinity.

    Their variance, as of a level with no events, would make the term's standard error so large
    that the null bound no longer counted beside it.
    """
    if fit.converged:
        return hypothesis
    variances, directions = np.linalg.eigh(hypothesis @ fit.own_cov @ hypothesis.T)
    return directions[:, variances < _DIVERGED].T @ hypothesis


def _to_orthonormal(sample: StandardizedSample, terms: TermHierarchy, columns: Array) -> Array:
    """Return the matrix that takes slopes to those of each term's own orthonormal columns."""
    if not len(columns):
        return np.eye(0)
    root = sample.unit_weights
    Z, term_of = root * sample.rows.columns(columns), terms.term_of[columns]
    upper = np.asarray(np.linalg.qr(Z, mode="r"))
    basis = np.empty_like(upper)
    for term in np.unique(term_of):
        own, below = term_of == term, terms.closure(np.array([term]))
        # A term that lost columns to others, as a city does to its region, lies above them.
        lost = np.setdiff1d(np.intersect1d(terms.columns(term), sample.usable), columns)
        if len(lost):
            made_of = np.linalg.lstsq(Z, root * sample.rows.columns(lost), rcond=None)[0]
            below = terms.closure(np.r_[below, term_of[np.abs(made_of).max(axis=1) > 1e-6]])
        lower = np.isin(term_of, below) & ~own
        q, r = np.linalg.qr(np.hstack([upper[:, lower], upper[:, own]]))
        basis[:, own] = (q * np.sign(np.diag(r)))[:, lower.sum() :]
    return np.linalg.solve(basis, upper)
