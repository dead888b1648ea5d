"""Kept terms whose coefficients take up the effect of a variable that the selection dropped.

Adding a column z to a model moves the coefficient of a kept column by about

    t * r / sqrt(1 - r**2)

standard errors, where t is z's own t statistic and r is the partial correlation of the two. So a
column that is too weak to be selected can still move it far.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from prosgpv._messages import InferenceWarning, listing
from prosgpv._types import Array
from prosgpv.checks.base import LEVEL, Case, check
from prosgpv.design.formula.expression import variables_of
from prosgpv.sample.quadratic import QuadraticLoss, pad_with_zeros
from prosgpv.sample.sample import StandardizedSample

_MUCH = 0.5  # of a standard error
_MOST_TESTED = 20
# A kept term with this many columns, such as a panel's units, is there to adjust the others.
_MANY_COLUMNS = 8


def _keeps_some(case: Case) -> bool:
    fit = case.final.fit
    is_plain = case.record.adjustment is None and fit.converged and not fit.exact
    return is_plain and 0 < len(case.record.kept) < case.record.usable


@check("confounding", InferenceWarning, applies=_keeps_some)
def _confounding(case: Case) -> Iterator[str]:
    (sample, columns, _), record = case.final, case.record
    short = [term.columns for term in record.terms if len(term.columns) < _MANY_COLUMNS]
    kept = np.intersect1d(record.kept, np.concatenate([columns[:0], *short]))
    if not len(kept):
        return
    # A kept variable's own square or interaction changes what its slope means, but confounds none.
    formula, term_of = case.design.spec.formula, case.design.layout.term_of
    dropped = np.setdiff1d(sample.usable, columns)
    if formula.has_code or formula.has_interactions:
        used = [
            {name for source in term for name in variables_of(source)} for term in formula.terms
        ]
        own = set().union(*(used[k] for k in term_of[kept]))
        dropped = dropped[[own.isdisjoint(used[k]) for k in term_of[dropped]]]
    suspects, is_tied = _tied_to(sample, columns, kept, dropped)
    if not len(suspects):
        return
    # Add each suspect with the rest of its term, unless that is long, and then all of them.
    terms = [dropped[term_of[dropped] == term_of[j]] for j in suspects]
    additions = [t if len(t) < _MANY_COLUMNS else suspects[[k]] for k, t in enumerate(terms)]
    moves = _moves(case, kept, [*additions, np.concatenate(additions)])
    moves *= np.column_stack([is_tied, is_tied.any(axis=1)])
    alone, together = moves[:, :-1].max(axis=0), moves[:, -1]
    if max(alone.max(), together.max()) <= _MUCH:
        return
    order = np.argsort(-alone, kind="stable")
    if alone.max() > max(_MUCH, together.max() / 1.5):
        order, together = order[:1], moves[:, order[0]]
    names = list(
        dict.fromkeys(formula.term_label(formula.terms[k]) for k in term_of[suspects[order]])
    )
    yield (
        f"The coefficient of {record.names[kept[together.argmax()]]!r} depends on what was "
        f"dropped: adding {listing(names, 5)} would move it by about {together.max():.1f} standard "
        "errors. keep= does not guard against confounding. If you want a kept term's effect, name "
        "it in treatment=."
    )


def _moves(case: Case, kept: Array, additions: list[Array]) -> Array:
    """Return how many standard errors each addition moves each kept slope, in one Newton step."""
    family, (sample, columns, fit) = case.family, case.final
    larger = sample.independent(np.union1d(columns, np.concatenate(additions)), first=columns)
    params = pad_with_zeros(fit.params, columns, larger)
    loss = QuadraticLoss.at(sample.data(larger, family), family, larger, params, fit.nuisance)

    def slopes(added: Array) -> Array:
        model = np.intersect1d(np.r_[columns, added], larger)
        best = loss.best(model)
        return best.params[best.positions(model, kept)]

    std_err = np.sqrt(np.diag(fit.cov)[fit.positions(columns, kept)].clip(1e-300))
    return (np.abs(np.array(list(map(slopes, additions))) - slopes(columns[:0])) / std_err).T


def _tied_to(
    sample: StandardizedSample, columns: Array, kept: Array, dropped: Array
) -> tuple[Array, Array]:
    """Return the dropped columns that predict a kept one beyond chance, given the model's others.

    Also return a row for each kept column, which marks those that predict it. In a randomized
    trial none does, however far one may move the estimate by chance.
    """
    root, df = sample.root_weights, sample.residual_df(1 + len(columns))
    if not len(dropped) or df < 2:
        return dropped[:0], np.empty((len(kept), 0))
    q, r = np.linalg.qr(root * sample.working.columns(columns))
    along = sample.working.products((root * q).T)[:, dropped]
    # Each row of inv(R) is the direction of one column, once the others are taken out of it.
    directions = np.linalg.inv(r)[np.searchsorted(columns, kept)]
    shared = (directions @ along) ** 2 / np.sum(directions**2, axis=1, keepdims=True)
    left = 1 - np.sum(along**2, axis=0)  # the share of its variance that the model leaves
    is_new = left > 1e-9
    squared = np.where(is_new, shared / np.maximum(left + shared, 1e-300), 0)
    is_tied = special.betainc(df / 2, 1 / 2, 1 - squared) < LEVEL / squared.size
    order = np.argsort(-squared.max(axis=0), kind="stable")[:_MOST_TESTED]
    order = np.sort(order[is_tied[:, order].any(axis=0)])
    return dropped[order], is_tied[:, order]
