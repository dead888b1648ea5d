"""The selected model as a journal prints it, and in short for a notebook."""

from typing import Any

import numpy as np
import pandas as pd

from prosgpv.families import FAMILIES
from prosgpv.record.record import FitRecord
from prosgpv.report.render import Grid, escape_html, probability

_TYPES = {"term": object, "level": object} | dict.fromkeys(
    ("estimate", "lower", "upper", "pvalue", "sgpv"), float
)
_TYPES |= {"reference": bool, "n": float}
_MOST_IN_A_NOTEBOOK = 30


def paper_table(record: FitRecord, alpha: float) -> pd.DataFrame:
    """Return a row for each selected column, and for each other level of a selected factor."""
    final, family, screening = record.final, FAMILIES[record.family], record.screening
    values = np.column_stack([final.params, final.intervals(alpha), final.pvalues()])
    if family.ratio:
        with np.errstate(over="ignore"):
            values[:, :3] = np.exp(values[:, :3])
    fitted = dict(zip(final.columns, values[int(family.has_intercept) :], strict=True))
    sgpvs = record.screening_table()["sgpv"].to_numpy()[screening.rows]
    sgpv = dict(zip(screening.candidates, sgpvs, strict=True))
    no_effect = [float(bool(family.ratio)), np.nan, np.nan, np.nan]
    rows = []
    for term in record.terms:
        columns = term.columns if term.level_columns is None else term.level_columns
        levels, reference = term.levels or term.parts, record.reference_levels(term)
        for k in np.argsort(columns >= 0, kind="stable"):  # the reference level comes first
            j, n = columns[k], np.nan if term.counts is None else round(term.counts[k], 6)
            numbers = [np.nan] * 4 if k in term.no_estimate else fitted.get(j, no_effect)
            rows.append([term.name, levels[k], *numbers, sgpv.get(j, np.nan), k in reference, n])
    table = pd.DataFrame(rows, columns=list(_TYPES)).astype(_TYPES)
    table.attrs = {"estimate": family.ratio or "coefficient", "note": record.footnote}
    return table


def level_in_words(row: Any) -> str:
    """Return a row's level, which is empty only for a term that has no levels."""
    return row.level or ("(blank)" if row.reference or not np.isnan(row.n) else "")


def in_words(row: Any) -> str:
    """Return a row's estimate and interval, to as many digits as tell the ends apart."""
    if row.reference:
        return "reference"
    if np.isnan(row.estimate):
        return "cannot be estimated"
    if np.isnan(row.lower) and np.isnan(row.upper):
        return "no main effect"
    values, width = (row.estimate, row.lower, row.upper), row.upper - row.lower
    size = min(width, abs(row.lower)) if row.lower > 0 else width
    if not (np.isfinite(width) and size > 1e-5 and max(map(abs, values)) < 1e6):
        digits = (
            3
            if not 0 < width < abs(row.estimate)
            else min(3 + int(np.log10(abs(row.estimate) / width)), 8)
        )
        texts = [f"{value:.{digits}g}" for value in values]
    else:
        places = max(int(np.ceil(-np.log10(size / 3))), 2 * (abs(row.estimate) < 100))
        texts = [f"{value:,.{places}f}" for value in values]
    return "{} ({} to {})".format(*texts).replace("-", "\u2212")


def compact_html(record: FitRecord) -> str:
    """Return what a notebook shows for bare results."""
    family, table = FAMILIES[record.family], paper_table(record, 0.05)
    title = (
        f"ProSGPV, {family.title} of {record.outcome_name}: {len(record.selected):,} of "
        f"{record.usable:,} columns selected, n = {record.final.nobs:,}"
    )
    notes = [f"Warning: {caution}" for caution in record.cautions]
    if table.empty:
        parts, notes = (
            [f"<p><b>{escape_html(title)}</b></p>"],
            ["No variable was selected.", *notes],
        )
    else:
        shown = table.head(_MOST_IN_A_NOTEBOOK)
        body = [
            [
                f"{r.term}: {level}" if (level := level_in_words(r)) else r.term,
                in_words(r),
                probability(r.pvalue),
                probability(r.sgpv, 0),
            ]
            for r in shown.itertuples()
        ]
        head = ["", f"{table.attrs['estimate']} (95% interval)", "p", "SGPV"]
        left = len(table) - len(shown)
        more = f" {left:,} more rows are left out here; table() has them all." * bool(left)
        event = f"Event: {record.event}. " if record.event else ""
        parts, notes = (
            [Grid(title, head, body).as_html()],
            [f"{event}{record.caveat}{more}", *notes],
        )
    return "\n".join([*parts, *(f"<p><small>{escape_html(note)}</small></p>" for note in notes)])
