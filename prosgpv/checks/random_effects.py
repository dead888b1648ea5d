"""Mixed models whose variances are zero, or rest on too few groups."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from prosgpv._messages import InferenceWarning, listing
from prosgpv._types import Array
from prosgpv.checks.base import Case, Needs, check
from prosgpv.design.design import Design
from prosgpv.families.mixed.groups import Groups
from prosgpv.sample.problem import UnscaledRows

_LEAST_COVERAGE = 0.925  # of a 95% interval
_LARGEST_SD = 5.0  # of log odds or log rates, up to which 15 nodes give the likelihood well


def _is_mixed(case: Case) -> bool:
    return bool(case.record.random) and not case.final.fit.exact


@check("zero_variance", None, applies=_is_mixed)
def _zero_variance(case: Case) -> Iterator[str]:
    for term, cov in zip(case.record.random, case.record.final.description.random_cov, strict=True):
        sd = np.sqrt(np.diag(cov))
        if not sd.any():
            yield (
                f"The variance of {term.code} is estimated as zero: those groups differ no more "
                "than chance would make them. The fit is then the same as without that term."
            )
        elif not sd.all() or np.linalg.eigvalsh(cov / np.outer(sd, sd))[0] < 1e-6:
            yield (
                f"The effects of {term.code} are estimated to be perfectly correlated (a singular "
                "fit), as happens when one of them hardly varies. The fixed effects still hold."
            )


@check("random_only", None, applies=_is_mixed)
def _no_fixed_slope(case: Case) -> Iterator[str]:
    slopes = (name for term in case.record.random for name in term.names[term.has_intercept :])
    if lacking := [name for name in dict.fromkeys(slopes) if name not in case.record.selected]:
        yield (
            f"The mean slope is taken to be zero where there is a random one and no fixed one: "
            f"{listing(lacking)}. To estimate it, have that term in the formula and in keep=."
        )


@check("single_rows", None, Needs.DESIGN, applies=lambda design: design.random)
def _single_rows(design: Design) -> Iterator[str]:
    assert isinstance(design.data, UnscaledRows)
    if Groups.of(design.data.outcome).count == len(design.data.outcome.y):
        yield (
            f"Each group of {design.random[0].label!r} has one row, so its variance measures "
            "overdispersion, and no correlation between rows."
        )


def _between_groups(case: Case, columns: Array) -> Iterator[tuple[str, Array, int]]:
    """Yield each grouping, the columns that are constant within it, and the df that they leave."""
    rows = case.final.first_copy().sample.working
    X = rows.columns(columns)
    for k, term in enumerate(case.record.random):
        constant = columns[Groups.of(rows.outcome, k).are_constant(X)]
        yield term.label, constant, term.count - 1 - len(constant)


def _coverage(df: int, columns: int) -> float:
    """Return that of a normal interval whose variance is by maximum likelihood, so too small."""
    return float(2 * special.stdtr(df, 1.96 * np.sqrt(df / (df + 1 + columns))) - 1)


@check("few_groups", InferenceWarning, applies=_is_mixed)
def _few_groups(case: Case) -> Iterator[str]:
    record = case.record
    for label, constant, df in _between_groups(case, case.final.columns):
        names = listing(record.names_of(np.intersect1d(constant, record.reported)))
        if df < 1:
            yield (
                f"The fixed effects use up all the groups of {label!r}, so the groups' variance "
                f"cannot be estimated, nor the errors of {listing(record.names_of(constant))}. "
                "Leave out the random term, or some of those columns."
            )
        elif (
            names and record.fitted_family.ratio and _coverage(df, len(constant)) < _LEAST_COVERAGE
        ):
            yield (
                f"The intervals of {names} are too narrow. They rest on the groups of {label!r} "
                f"alone, which leave {df} degrees of freedom, and this model's normal intervals do "
                "not allow for that. For a correction, leave out the random term and use "
                "cov_type='CR2'."
            )
        else:
            continue
        return


@check("large_variance", InferenceWarning, applies=lambda c: _is_mixed(c) and bool(c.family.ratio))
def _large_variance(case: Case) -> Iterator[str]:
    if case.final.fit.converged and (sd := case.final.fit.nuisance) > _LARGEST_SD:
        yield (
            f"The random intercepts have an SD of {sd:.3g}, as when the events gather in a few "
            "groups, or the columns predict the outcome perfectly within the groups. The "
            "quadrature is then rough, and the estimates depend much on the intercepts' being "
            "normal. Clustered errors need neither."
        )
