"""`select="joint"`: selecting whole terms, in a way that no coding of a factor can change.

This is our extension, not the paper's. It changes both stages.

1. The lasso sees an indicator for every level of a factor and every cell of an interaction, so no
   level is the reference. A term is a candidate if any of its columns is active.
2. Each candidate term gets one interval. Its k columns are made orthogonal to the terms that it
   contains, and then uncorrelated with SD 1. If V is the covariance of their slopes, and z the
   normal score of Wald's test that all are zero, then

       std_err = sqrt(trace(V) / k),    estimate = z * std_err

For a term of one column, with its sign, that is the paper's rule. For a wider term the "estimate"
measures the evidence against no effect, and is not the size of one.
"""

from dataclasses import dataclass, replace

import numpy as np

from prosgpv._errors import EstimationError
from prosgpv._types import Array, no_columns
from prosgpv.families.base import Family, Fit
from prosgpv.sample import aliasing
from prosgpv.sample.matrix import DenseMatrix
from prosgpv.sample.problem import TermHierarchy
from prosgpv.sample.sample import StandardizedRows, StandardizedSample
from prosgpv.selection.term_tests import robust_tests
from prosgpv.variance.wald import normal_score, wald

# A standardized slope with a larger variance, in a fit that did not converge, has no finite value.
_DIVERGED = 1e3


def with_whole_terms(
    sample: StandardizedSample, terms: TermHierarchy, keep: Array
) -> StandardizedSample:
    """Extend `keep` to whole terms, and make a factor's aliased columns usable again.

    Which of them were set aside depends on the coding, and on terms that may never be candidates.
    Aliasing is looked for again among the candidates.
    """
    restored = sample.aliased[np.isin(terms.term_of[sample.aliased], terms.cells)]
    if sample.working.compared_sets is not None:
        # No coding helps what is constant in every risk set.
        restored = restored[sample.working.within(restored).any(axis=0)]
    usable = np.union1d(sample.usable, restored)
    return replace(
        sample,
        usable=usable,
        kept=np.intersect1d(terms.complete(keep), usable),
        aliased=np.setdiff1d(sample.aliased, restored),
        full_rank=sample.full_rank and not len(restored),
    )


def with_every_level(
    sample: StandardizedSample, family: Family, terms: TermHierarchy
) -> tuple[StandardizedSample, Array]:
    """Return a sample with an indicator for every level, and its columns' positions in `sample`."""
    term_of = np.r_[terms.term_of, terms.cells]
    numeric = sample.usable[~np.isin(terms.term_of[sample.usable], terms.cells)]
    offered = np.flatnonzero(np.isin(terms.cells, terms.term_of[sample.usable]))
    cells = np.setdiff1d(len(terms.term_of) + offered, sample.constant)
    columns = np.r_[numeric, cells]

    # The indicators are collinear, so glmnet's answer depends on their order. Within each term,
    # sort them by their gradient at the null model, which does not depend on the levels' labels.
    score = family.lasso.score(sample.working.null_predictor(family.lasso), sample.outcome)
    gradient = sample.working.products(score.T - score.mean())[0, columns] / np.linalg.norm(score)
    columns = columns[np.lexsort((sample.sd[columns], gradient.round(8), term_of[columns]))]

    def only_these_columns(source: StandardizedRows) -> StandardizedRows:
        X = DenseMatrix([source.X.columns(columns)])
        return StandardizedRows(X, source.outcome, source.mean[columns], source.sd[columns])

    rows, observed = only_these_columns(sample.working), None
    if sample.observed is sample.working:
        observed = rows
    elif isinstance(sample.observed, StandardizedRows):
        observed = only_these_columns(sample.observed)

    # Drop duplicates, such as the second indicator of two levels, but a kept column last.
    is_kept = np.isin(term_of[columns], terms.term_of[sample.kept])
    order = np.argsort(~is_kept, kind="stable")
    signature = np.abs(rows.products(aliasing.signature_vector(rows.X.shape[0])[None, :])[0])
    usable = np.setdiff1d(order, aliasing.duplicates(rows.X, rows.mean, rows.sd, order, signature))
    with_indicators = StandardizedSample(
        rows,
        observed,
        sample.mean[columns],
        sample.sd[columns],
        sample.y_mean,
        usable=usable,
        kept=usable[is_kept[usable]],
        constant=no_columns(),
        full_rank=False,
        has_every_level=True,
        largest=sample.largest,
        informative=None if sample.informative is None else sample.informative[columns],
    )
    return with_indicators, columns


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
    """Return one estimate and standard error for each term of some fitted columns."""
    term_of = terms.term_of[columns]
    _require_enough_clusters(fit, term_of[~np.isin(columns, sample.kept)])
    # `transform @ fit.params` are the slopes of the terms' orthonormal columns.
    transform = fit.hypothesis(columns)
    if len(np.unique(term_of)) < len(columns) or len(terms.contained) or not sample.full_rank:
        real = sample if sample.real is None else sample.real.sample
        if (key := columns.tobytes()) not in real.cache:
            real.cache[key] = _to_orthonormal(real, terms, columns)
        transform[:, fit.positions(columns)] = real.cache[key]
    _, heads, widths = np.unique(term_of, return_index=True, return_counts=True)
    hypotheses = [transform[head : head + width] for head, width in zip(heads, widths, strict=True)]
    slopes, cov = transform @ fit.params, transform @ fit.cov @ transform.T

    # A term of one column has its own slope and error, unless it has a test of its own.
    estimates, std_errs = slopes[heads], np.sqrt(np.abs(np.diag(cov)))[heads]
    settled, untestable = std_errs > 0, []
    for k, test in enumerate(robust_tests(sample, family, columns, fit, hypotheses)):
        if test is None and widths[k] == 1 and fit.converged:
            continue
        own, finite = slice(heads[k], heads[k] + widths[k]), _finite_directions(hypotheses[k], fit)
        directions = finite if len(finite) else hypotheses[k]
        std_errs[k] = np.sqrt(np.abs(np.sum(directions * (directions @ fit.cov))) / len(directions))
        if test is None:
            z = normal_score(wald(slopes[own], cov[own, own]), widths[k])
        else:
            z = test.score
            untestable += [k] if test.lacks_power else []
        if widths[k] > 1:
            estimates[k] = z * std_errs[k]
        elif test is not None:
            estimates[k] = np.sign(estimates[k]) * z * std_errs[k]
        settled[k] = len(finite) > 0 and not np.isnan(z)
    return TermEstimates(estimates, std_errs, cov, settled, np.array(untestable, dtype=np.intp))


def _require_enough_clusters(fit: Fit, term_of: Array) -> None:
    """Raise if a term has too many columns to be tested on so few clusters."""
    if fit.clusters is None:
        return
    widest = np.unique(term_of, return_counts=True)[1].max(initial=0)
    if widest >= fit.clusters:
        raise EstimationError(
            f"select='joint' cannot test a term of {widest} columns with {fit.clusters} "
            "clusters. Merge levels, or use select='terms'."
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
    root = sample.root_weights
    Z, term_of = root * sample.working.columns(columns), terms.term_of[columns]
    # R has the same cross-products as Z, so it stands in for Z. With `basis` the new columns in
    # its terms, the new slopes b solve `basis @ b = R @ slopes`.
    upper = np.asarray(np.linalg.qr(Z, mode="r"))
    basis = np.empty_like(upper)
    for term in np.unique(term_of):
        own, below = term_of == term, terms.closure(np.array([term]))
        # If some of its columns are aliased with other terms, as a city's are with its region,
        # it contains those terms too.
        lost = np.setdiff1d(np.intersect1d(terms.columns(term), sample.usable), columns)
        if len(lost):
            made_of = np.linalg.lstsq(Z, root * sample.working.columns(lost), rcond=None)[0]
            below = terms.closure(np.r_[below, term_of[np.abs(made_of).max(axis=1) > 1e-6]])
        lower = np.isin(term_of, below) & ~own
        q, r = np.linalg.qr(np.hstack([upper[:, lower], upper[:, own]]))
        basis[:, own] = (q * np.sign(np.diag(r)))[:, lower.sum() :]
    return np.linalg.solve(basis, upper)
