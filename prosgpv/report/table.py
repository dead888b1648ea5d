"""The table of the selected model that `table()` returns, and its short form for a notebook."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._types import Array
from prosgpv.design.distributions import Distributions
from prosgpv.inference.contrasts import contrasts
from prosgpv.record.record import FitRecord
from prosgpv.report.adjustment import adjusted_for
from prosgpv.report.footnote import design_in_words
from prosgpv.report.labels import Labels
from prosgpv.report.notes import notes_on_estimates
from prosgpv.report.render import Grid, escape_html, probability
from prosgpv.report.table_rows import RowMaker

_PUBLIC = ["term", "level", "estimate", "lower", "upper", "pvalue", "sgpv", "reference", "n"]
UNADJUSTED = ["unadjusted", "unadjusted_lower", "unadjusted_upper"]
_MOST_IN_A_NOTEBOOK = 30  # rows


def full_table(
    record: FitRecord,
    distributions: Callable[[], Distributions],
    alpha: float,
    per: Any = None,
    labels: Any = None,
) -> pd.DataFrame:
    """Return the table with what displays need besides.

    `group` numbers the terms, `evidence` is the smallest p-value of a row's slopes, and `holds_at`
    and `is_level` are as in `Row`. `attrs["outcome"]` names the outcome.
    """
    final, family = record.final, record.fitted_family
    names = Labels(labels)
    record = names.relabelled(record)
    maker = RowMaker(record, distributions, per, names)
    groups = maker.groups()
    rows = [row for group in groups for row in group]
    weights = np.zeros((len(rows), len(final.columns)))
    for k, row in enumerate(rows):
        weights[k, np.searchsorted(final.columns, list(row.weights))] = list(row.weights.values())
    found = contrasts(final, weights, alpha, as_ratios=bool(family.ratio))
    found.values[[not row.has_estimate for row in rows]] = np.nan

    sgpvs = record.screening_table()["sgpv"].to_numpy()[record.screening.rows]
    sgpv = dict(zip(record.screening.candidates, sgpvs, strict=True))
    pvalue = dict(zip(final.columns[::-1], final.pvalues()[::-1], strict=False))  # no intercept

    def column(values: Any, dtype: Any) -> pd.Series:
        return pd.Series(list(values), dtype=dtype)

    def smallest(by_column: dict[int, float]) -> pd.Series:
        own = ([by_column.get(j, np.nan) for j in row.weights or [row.column]] for row in rows)
        return column(map(np.fmin.reduce, own), float)

    table = pd.DataFrame(found.values, columns=_PUBLIC[2:6]).assign(
        term=column((row.term for row in rows), object),
        level=column((row.level for row in rows), object),
        sgpv=smallest(sgpv),
        reference=column((row.is_reference for row in rows), bool),
        n=column((row.n for row in rows), float),
        events=column((row.events for row in rows), float),
        group=column((k for k, group in enumerate(groups) for _ in group), int),
        evidence=smallest(pvalue),
        holds_at=column((row.holds_at for row in rows), object),
        is_level=column((row.is_level for row in rows), bool),
    )
    if record.adjustment is not None:
        crude = record.adjustment.unadjusted
        own = weights[:, np.searchsorted(final.columns, crude.columns)]
        table[UNADJUSTED] = contrasts(crude, own, alpha, bool(family.ratio)).values[:, :3]
        table.loc[table["estimate"].isna(), UNADJUSTED] = np.nan
    notes = [adjusted_for(record), record.caveat_of(found.slopes), *notes_on_estimates(record)]
    notes += design_in_words(record, names)
    notes += [record.aliasing_note(), *maker.notes()]
    if "weights" in record.roles and table["n"].notna().any():
        notes.append("The sizes of levels ignore the weights.")
    table.attrs = {"estimate": family.ratio or "coefficient", "note": " ".join(filter(None, notes))}
    table.attrs["outcome"] = names.outcome(record)
    names.warn_of_mistakes(record)
    return table


def paper_table(record: FitRecord, full: pd.DataFrame) -> pd.DataFrame:
    """Return the table that users get, from the `full_table`."""
    has_events = record.fitted_family.kind.has_events
    more = ["events"] * has_events + UNADJUSTED * (record.adjustment is not None)
    table = full[_PUBLIC + more].copy()
    del table.attrs["outcome"]
    # Programs look a factor's levels up by name, so for those only the note says where they hold.
    levels = [row.level if row.is_level else level_in_words(row) for row in full.itertuples()]
    table["level"] = pd.Series(levels, dtype=object)
    alike = full.groupby("group")["holds_at"].transform("nunique") == 1
    inside = full[alike & (full["holds_at"] != "")].drop_duplicates("group")
    if places := [f"{row.term} at {row.holds_at}" for row in inside.itertuples()]:
        table.attrs["note"] += (
            f" A term inside an interaction has its effect at these values: {'; '.join(places)}."
        )
    return table


def level_in_words(row: Any) -> str:
    """Return a row's level, unit and where it holds. It is empty for a plain number."""
    if row.is_level:
        return row.level or "(blank)"
    return ", ".join(filter(None, [row.level, row.holds_at and f"at {row.holds_at}"]))


def term_in_words(row: Any) -> str:
    """Return a row's term, and for a factor where its effects hold."""
    return f"{row.term}, at {row.holds_at}" if row.is_level and row.holds_at else row.term


def in_words(table: pd.DataFrame) -> list[str]:
    """Return each row's estimate and interval, to as many digits as tell the ends apart.

    The rows share one number of decimals, except those that need far more or far fewer.
    """
    needs = [_decimals(values) for values in table[["estimate", "lower", "upper"]].to_numpy()]
    known = [need for need in needs if need is not None] or [0]
    common = max(need for need in known if need <= np.median(known) + 1)
    shared = [
        common if need is not None and common - 2 <= need < common else need for need in needs
    ]
    return list(map(_row_in_words, table.itertuples(), shared))


def unadjusted(table: pd.DataFrame) -> pd.DataFrame:
    """Return a treatment's table with the unadjusted numbers in place of the adjusted ones."""
    return table.assign(**{to: table[of] for to, of in zip(_PUBLIC[2:], UNADJUSTED, strict=False)})


def _decimals(values: Array) -> int | None:
    """Return the decimals that an estimate and its interval need, or None if none would do."""
    estimate, lower, upper = values
    if not (np.abs(values) < 1e7).all():  # nor if one is NaN
        return None
    precision = min(upper - lower, lower) if lower > 0 else upper - lower  # what must show
    if precision <= 1e-5:
        return None
    fewest = 2 if abs(estimate) < 100 else 0
    return max(int(np.ceil(-np.log10(precision / 3))), fewest)


def _row_in_words(row: Any, decimals: int | None) -> str:
    if row.reference:
        return "reference"
    if np.isnan(row.estimate):
        return "cannot be estimated"
    if np.isnan(row.lower) and np.isnan(row.upper):
        return "no main effect" if row.is_level else "no difference"
    values, width = (row.estimate, row.lower, row.upper), row.upper - row.lower
    if decimals is not None:
        texts = [f"{value:,.{decimals}f}" for value in values]
    else:  # too small or too large for decimal places, so count significant digits
        digits = 3
        if 0 < width < abs(row.estimate):
            digits = min(3 + int(np.log10(abs(row.estimate) / width)), 8)
        texts = [f"{value:.{digits}g}" for value in values]
    return "{} ({} to {})".format(*texts).replace("-", "\u2212")  # a true minus sign


def compact_html(record: FitRecord, table: pd.DataFrame) -> str:
    """Return what a notebook shows when a cell ends with the results themselves."""
    family = record.fitted_family
    found = f"{len(record.selected):,} of {record.usable:,} columns selected"
    if record.adjustment is not None:
        found = "the effect of the treatment"
    title = f"ProSGPV, {family.title} of {record.outcome_name}: {found}, n = {record.final.nobs:,}"
    if table.empty:
        top, note = f"<p><b>{escape_html(title)}</b></p>", "No variable was selected."
    else:
        body, shown = [], table.head(_MOST_IN_A_NOTEBOOK)
        last_head, last = "SGPV", [probability(value, 0) for value in shown["sgpv"]]
        if record.adjustment is not None:
            last_head, last = "unadjusted", in_words(unadjusted(shown))
        for row, numbers, end in zip(shown.itertuples(), in_words(shown), last, strict=True):
            name = ": ".join(filter(None, [term_in_words(row), level_in_words(row)]))
            body.append([name, numbers, probability(row.pvalue), end])
        head = ["", f"{table.attrs['estimate']} (95% interval)", "p", last_head]
        top, note = Grid(title, head, body).as_html(), table.attrs["note"]
        if record.event:
            note = f"Event: {record.event}. {note}"
        if hidden := len(table) - len(body):
            note += f" {hidden:,} more rows are left out here; table() has them all."
    notes = [note, *(f"Warning: {caution.text}" for caution in record.cautions)]
    return "\n".join([top, *(f"<p><small>{escape_html(text)}</small></p>" for text in notes)])
