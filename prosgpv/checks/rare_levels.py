"""Warnings of rare levels, in a selected term and in an ordinal outcome.

A term may be selected only because of a level with a row or two. Such a level's coefficient is
little more than its rows' residuals, so one outlier can select it. The check is a Wald test of the
contrasts among the term's other levels.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, special

from prosgpv._messages import InferenceWarning, SelectionWarning, listing
from prosgpv._types import Array
from prosgpv.checks.base import Case, Needs, check
from prosgpv.design.design import Design
from prosgpv.families.base import Fit
from prosgpv.record.record import FitRecord
from prosgpv.record.terms import SelectedTerm
from prosgpv.sample.problem import UnscaledRows
from prosgpv.variance.wald import normal_score, wald

# A level, or a class of the outcome, is rare if it has at most this many rows.
_RARE, _RARE_CLASS = 2, 3
_FEW_CLASSES = 7
# If such levels hold more than this share of all rows, as matched pairs do, none is called rare.
_MOST_SHARE = 0.5


def _has_few_classes(case: Case) -> bool:
    """With many classes the outcome is a measurement, whose rare values do the slopes no harm."""
    return 0 < len(case.record.classes) <= _FEW_CLASSES


@check("rare_class", InferenceWarning, Needs.FIT_AND_ROWS, applies=_has_few_classes)
def _rare_classes(case: Case) -> Iterator[str]:
    record, design = case.record, case.design
    assert isinstance(design.data, UnscaledRows)
    sizes = np.bincount(design.data.outcome.y.astype(int), _observations(record, design))
    if rare := [record.classes[k] for k in np.flatnonzero(sizes.round(6) <= _RARE_CLASS)]:
        yield (
            f"These classes of the outcome have {_RARE_CLASS} rows or fewer: {listing(rare)}. "
            "Their thresholds are rough, so consider merging each with a neighbour."
        )


def _observations(record: FitRecord, design: Design) -> Array:
    """Return how many observations each row stands for, with whole weights taken for counts."""
    assert isinstance(design.data, UnscaledRows)
    outcome, family = design.data.outcome, design.spec.family
    size = np.ones(len(outcome.y)) if outcome.size is None else outcome.size
    if outcome.weights is None or family.scale.is_estimated or (outcome.weights % 1).any():
        return size
    return size if record.method.variance.is_robust else size * outcome.weights


@check(
    "rare_level",
    SelectionWarning,
    unmade="0/1 columns that mark only a row or two",
    applies=lambda case: case.record.adjustment is None,  # a needless control does no harm
)
def _rare_levels(case: Case) -> Iterator[str]:
    """Test each selected term again among its common levels, and name those that then fail."""
    record, design, (sample, columns, fit), flagged = case.record, case.design, case.final, []
    if fit.exact:
        return
    # A term passes if its z score exceeds z + null bound / SE, and the null bound is a mean SE.
    z_to_pass = 1 - special.ndtri(record.method.alpha / 2)
    screened = set(case.selection.support.columns.tolist()) - set(record.kept.tolist())
    for term in record.terms:
        if screened.isdisjoint(term.columns.tolist()):
            continue
        rare, contrasts = _by_level(term, record, design) or _by_column(term, record, design)
        if not rare:
            continue
        at = fit.positions(columns, term.columns)
        z_common_levels = _z_score(fit, at, contrasts / sample.sd[term.columns])
        z_all_levels = _z_score(fit, at, np.eye(len(at)))
        fails = z_common_levels < min(z_to_pass, z_all_levels - 1e-6)
        # A column in none of the contrasts belongs to a rare level alone. If columns are selected
        # one by one, only that level can have got it selected.
        rare_columns = ~contrasts.any(axis=0) & np.isin(term.columns, list(screened))
        if fails or (record.method.select == "columns" and rare_columns.any()):
            flagged.append(f"{term.label!r} ({listing(rare, 3)})")
    if flagged:
        more = f" and {len(flagged) - 8} more" if len(flagged) > 8 else ""
        yield (
            f"Selected for the sake of levels with only a row or two: {', '.join(flagged[:8])}"
            f"{more}. A single outlier can cause that. Merge rare levels, or check those rows."
        )


def _by_level(
    term: SelectedTerm, record: FitRecord, design: Design
) -> tuple[list[str], Array] | None:
    """Return a factor's rare levels, and the contrasts among its other levels.

    Return None if the term is not the main effect of a factor.
    """
    products = [design.layout.built.get(j, ()) for j in term.columns]
    if len(products[0]) != 1 or any(isinstance(pick, int) for p in products for _, pick in p):
        return None
    label = products[0][0][0]
    if not (levels := getattr(design.layout.factors.get(label), "levels", None)):
        return None
    counts, _ = design.level_counts(label, None)
    rare = counts.round(6) <= _RARE
    if rare.any() and "weights" in record.roles and design.table is not None:
        codes = design.layout.factors[label].values(design.table, design.rows)
        rare &= np.bincount(codes, _observations(record, design), len(rare)).round(6) <= _RARE
    if counts[rare].sum() > _MOST_SHARE * counts.sum():
        rare[:] = False
    coding = np.array([product[0][1] for product in products]).T  # a row for each level
    common = coding[~rare]
    # A rare level that shares its coefficients with a common one changes nothing.
    alone = [k for k in np.flatnonzero(rare) if not (common == coding[k]).all(axis=1).any()]
    return [str(levels[k]) for k in alone], common[1:] - common[0]


def _by_column(term: SelectedTerm, record: FitRecord, design: Design) -> tuple[list[str], Array]:
    """Return the columns that are constant but for a row or two, and contrasts for the others.

    This needs the rows, so on Dask it finds none.
    """
    rare, rows = np.zeros(len(term.columns), dtype=bool), design.data
    if isinstance(rows, UnscaledRows) and rows.outcome.nobs >= 5 * _RARE:
        size, values = _observations(record, design), rows.X.columns(term.columns)
        # If all but two rows share a value, it is the median of any five rows.
        count = 2 * _RARE + 1
        usual = np.sort(values[np.arange(count) * len(values) // count], axis=0)[_RARE]
        rare = (size @ (values != usual)).round(6) <= _RARE
    return record.names_of(term.columns[rare]), np.eye(len(rare))[~rare]


def _z_score(fit: Fit, at: Array, contrasts: Array) -> float:
    """Return the z score of the nonrobust Wald test that contrasts of the slopes `at` are zero."""
    if not contrasts.any():
        return 0.0
    basis, cov = linalg.orth(contrasts.T).T, fit.own_cov
    statistic = wald(basis @ fit.params[at], basis @ cov[np.ix_(at, at)] @ basis.T)
    return normal_score(statistic, len(basis), np.inf if fit.is_robust else fit.df)
