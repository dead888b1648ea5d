"""The table of the selected model that `table()` returns, and its short form for a notebook."""

from typing import Any

import numpy as np
import pandas as pd

from prosgpv.families import FAMILIES
from prosgpv.record.record import FitRecord
from prosgpv.report.render import Grid, escape_html, probability

_TYPES = {
    "term": object,
    "level": object,
    "estimate": float,
    "lower": float,
    "upper": float,
    "pvalue": float,
    "sgpv": float,
    "reference": bool,
    "n": float,
}
_MOST_IN_A_NOTEBOOK = 30  # rows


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
    no_effect = [1.0 if family.ratio else 0.0, np.nan, np.nan, np.nan]  # of a reference level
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
    precision = min(width, row.lower) if row.lower > 0 else width  # the least that must show
    if np.isfinite(width) and precision > 1e-5 and max(map(abs, values)) < 1e6:
        fewest_places = 2 if abs(row.estimate) < 100 else 0
        places = max(int(np.ceil(-np.log10(precision / 3))), fewest_places)
        texts = [f"{value:,.{places}f}" for value in values]
    else:  # too small or too large for decimal places, so count significant digits
        digits = 3
        if 0 < width < abs(row.estimate):
            digits = min(3 + int(np.log10(abs(row.estimate) / width)), 8)
        texts = [f"{value:.{digits}g}" for value in values]
    return "{} ({} to {})".format(*texts).replace("-", "\u2212")  # a true minus sign


def compact_html(record: FitRecord) -> str:
    """Return what a notebook shows when a cell ends with the results themselves."""
    family, table = FAMILIES[record.family], paper_table(record, 0.05)
    title = (
        f"ProSGPV, {family.title} of {record.outcome_name}: {len(record.selected):,} of "
        f"{record.usable:,} columns selected, n = {record.final.nobs:,}"
    )
    if table.empty:
        top, note = f"<p><b>{escape_html(title)}</b></p>", "No variable was selected."
    else:
        body = []
        for row in table.head(_MOST_IN_A_NOTEBOOK).itertuples():
            level = level_in_words(row)
            name = f"{row.term}: {level}" if level else row.term
            body.append([name, in_words(row), probability(row.pvalue), probability(row.sgpv, 0)])
        head = ["", f"{table.attrs['estimate']} (95% interval)", "p", "SGPV"]
        top, note = Grid(title, head, body).as_html(), record.caveat
        if record.event:
            note = f"Event: {record.event}. {note}"
        if hidden := len(table) - len(body):
            note += f" {hidden:,} more rows are left out here; table() has them all."
    notes = [note, *(f"Warning: {caution}" for caution in record.cautions)]
    return "\n".join([top, *(f"<p><small>{escape_html(text)}</small></p>" for text in notes)])
