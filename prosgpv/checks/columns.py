"""Which columns and rows were left out, and which perhaps should have been."""

import re
from collections.abc import Iterator

import numpy as np

from prosgpv._messages import DataWarning, SelectionWarning, listing
from prosgpv.checks.base import Case, Needs, check
from prosgpv.design.design import Design
from prosgpv.design.imputation.imputed_tables import seem_misaligned
from prosgpv.design.tables.columns import floats
from prosgpv.design.tables.table import StackedTable
from prosgpv.options import absorbed_columns
from prosgpv.sample.problem import UnscaledRows

# Dropping more than this share of the rows for missing values earns a warning, and not a note.
_MANY_DROPPED = 0.1
# Names such as "patient_id", "obs" and "caseID".
_NUMBERING = re.compile(
    r"(?i:(^|[\W_])(id|obs|no|nr|row|rownames|case|serial|record)$)|[a-z]I[Dd]$"
)


@check("left_out", DataWarning, Needs.DESIGN)
def _unusable(design: Design) -> list[str]:
    factors = design.layout.factors.items()
    constant = [label for label, factor in factors if len(factor.levels or ()) == 1]
    return _by_reason(design.spec.left_out | dict.fromkeys(constant, "constant"))


@check("left_out", DataWarning)
def _constant(case: Case) -> list[str]:
    sample = case.selection.sample
    why = "constant in an imputed copy" if sample.copies else "constant"
    if absorbed := absorbed_columns(case.record.roles):
        why = f"absorbed by the effects of {listing(absorbed)}"
    columns = [j for j in sample.constant if j < len(case.record.names)]
    return _by_reason(_left_out_of_selection(case, columns, why))


@check("aliased", DataWarning)
def _aliased(case: Case) -> list[str]:
    selection, sample, why = case.selection, case.selection.sample, ""
    if sample.working.compared_sets is not None:
        why = ", or constant within every risk set"
        if sample.outcome.strata is not None:
            why = f" or of the strata{why}"
    aliased = {*sample.aliased, *selection.candidates.aliased, *selection.support.aliased}
    why = f"aliased, a linear combination of other columns{why}"
    support = set(selection.support.columns)
    reasons = _left_out_of_selection(case, sorted(aliased - support), why)
    for j in sorted(support - set(case.final.columns)):
        reasons[case.record.names[j]] = "constant or aliased in the estimation rows"
    texts, note = _by_reason(reasons), case.record.aliasing_note(for_a_paper=False)
    if note and texts:
        texts[-1] += f" {note}"
    elif note:
        texts.append(note)
    return texts


def _left_out_of_selection(case: Case, columns: list[int], why: str) -> dict[str, str]:
    if case.found.part is not None:  # inference="split"
        columns = [j for j in columns if j not in case.final.columns]
        why += " in the selection half"
    return {case.record.names[j]: why for j in columns}


def _by_reason(reasons: dict[str, str]) -> list[str]:
    """Word the reasons for leaving columns out, one note for each reason."""
    by_reason: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        by_reason.setdefault(reason, []).append(name)
    return [f"Left out ({reason}): {listing(names, 20)}." for reason, names in by_reason.items()]


def _drops_many(design: Design) -> bool:
    return design.profile.incomplete > _MANY_DROPPED * design.profile.offered


@check("missing_values", DataWarning, Needs.DESIGN, applies=_drops_many)
@check("few_missing", None, Needs.DESIGN, applies=lambda design: not _drops_many(design))
def _missing_values(design: Design) -> Iterator[str]:
    if (profile := design.profile).incomplete:
        yield (
            f"Dropped {profile.incomplete:,} of {profile.offered:,} rows for missing values in "
            f"{profile.most_missing}."
        )


@check("no_weight", None, Needs.DESIGN)
def _no_weight(design: Design) -> Iterator[str]:
    if count := design.profile.zero_weight:
        trials = " or no trials" if design.spec.formula.form == "cbind" else ""
        yield f"Dropped {count:,} rows with a weight of 0{trials}."


@check("domain", None, Needs.DESIGN, applies=lambda design: "domain" in design.spec.roles)
def _domain(design: Design) -> Iterator[str]:
    yield (
        f"The {design.profile.outside:,} rows outside the domain are not fitted, but their strata "
        "and PSUs still count in the standard errors."
    )


@check("imputed_copies", DataWarning, Needs.DESIGN)
def _imputed_copies(design: Design) -> Iterator[str]:
    yield from design.perhaps_stacked
    table, rare = design.table, design.rare
    if isinstance(table, StackedTable) and seem_misaligned(table.copies, design.spec.variables):
        yield (
            "The imputed copies differ in most of their values. Check that their rows are the same "
            "observations, in the same order."
        )
    if rare and rare.rows:
        yield (
            f"Dropped the {rare.rows:,} of {rare.total:,} rows that have a rare level in any copy: "
            f"{rare.cause}. To keep those rows, merge rare levels."
        )


@check("row_of_totals", DataWarning, Needs.ROWS, "a row of totals")
def _row_of_totals(design: Design) -> Iterator[str]:
    assert isinstance(design.data, UnscaledRows)
    outcome = design.data.outcome
    y = outcome.y if outcome.copy is None else outcome.y[outcome.copy == 0]
    # With few distinct values it can be chance.
    if abs(y[-1] - y[:-1].sum()) < 1e-6 * abs(y[-1]) and len(np.unique(y)) > 10:
        yield (
            "In the last row the outcome is the sum of all the others. If that is a row of totals, "
            "drop it."
        )


@check("row_number", SelectionWarning, applies=lambda case: case.design.spec.formula.has_dot)
def _row_numbers(case: Case) -> Iterator[str]:
    design, columns = case.design, case.final.columns
    if isinstance(design.data, UnscaledRows):  # a fraction in the first row rules most out
        first_row = np.zeros((1, design.data.X.shape[1]))
        design.data.X.fill(first_row, 0, first_row[0].copy())
        columns = columns[first_row[0, columns] % 1 == 0]
    plain = [design.layout.names[j] for j in columns if j not in design.layout.built]
    from_dot = [name for name in plain if name not in design.spec.formula.written]
    if found := [name for name in from_dot if _is_row_number(name, design)]:
        yield (
            f"{listing(found)} was selected, and looks like a row number or an identifier. "
            "It may only reflect how the rows were sorted. Leave it out with '. - name', or name "
            "it in the formula if it is a measurement."
        )


def _is_row_number(name: str, design: Design) -> bool:
    """Tell whether a column is 1, 2, ... in any order, or distinct integers named like an ID."""
    if design.table is None:  # on Dask, only each partition's least and greatest value is known
        ends, nrows = design.profile.values.get(name, {-1}), design.profile.nrows
        return (min(ends), max(ends)) in ((0, nrows - 1), (1, nrows))
    values = floats(design.schema.series(name))  # of the first, if there are imputed copies
    if len(values) < 10 or not (values[:10] % 1 == 0).all():
        return False
    steps = np.diff(ordered := np.sort(values))
    if _NUMBERING.search(name):
        return bool((steps >= 1).all() and not (ordered % 1).any())
    return bool(ordered[0] in (0, 1) and (steps == 1).all())
