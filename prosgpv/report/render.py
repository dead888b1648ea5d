"""Laying tables out as text, HTML, LaTeX and CSV, so that no name is read as markup.

statsmodels' own renderers neither escape names nor bound the width, so these classes replace them.
"""

import csv
import html
import io
import math
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import Any

from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from prosgpv._messages import JOINERS

WIDTH = 80
# The header has two columns of labels and values: the left one's width, and where the right starts.
_LEFT_WIDTH, _RIGHT_START = 42, 46
COLUMNS = "Columns:"  # the header's label whose value has arrows, which plain text writes as ->
_LONGEST_UNBROKEN = 50  # characters of an HTML cell
# A translucent tint and the theme's own text colour suit a light page and a dark one.
_CHOSEN = ";background-color:rgba(0,130,210,0.2)"
_NOT_CHOSEN = ";font-weight:normal;opacity:0.7"

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    '"': "''",
}


class Number(str):
    """A number as it is shown, with its full value for CSV."""

    value: float


def number(value: float, digits: int = 5, form: str = "") -> Number:
    """Format a number to some significant digits, or by `form`. NaN is blank."""
    if math.isnan(value):
        text = ""
    elif form or math.isinf(value) or value == 0:
        text = format(value, form or "g")
    elif 1e-4 <= abs(value) < 10**digits:
        exponent = int(f"{value:.{digits - 1}e}".partition("e")[2])
        text = f"{value:.{max(0, digits - 1 - exponent)}f}"
    else:
        text = f"{value:.{digits - 1}e}"
    shown = Number(text)
    shown.value = float(value)
    return shown


def probability(value: float, exactly: float | None = None) -> str:
    """Format a probability; a tiny one is "<0.001", unless it is `exactly` that value."""
    if value == exactly or not value < 0.001:
        return number(value, form=".3f")
    shown = Number("<0.001")
    shown.value = float(value)
    return shown


def printable(text: str) -> str:
    """Replace line breaks and other control characters with spaces."""
    return "".join(c if c.isprintable() or c in JOINERS else " " for c in text)


def _length(text: str) -> int:
    """Return the number of terminal cells that a text takes."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    # Accents and vowel signs sit on the letter before them.
    unseen = sum(c in JOINERS or unicodedata.category(c) in ("Mn", "Me") for c in text)
    return len(text) + wide - unseen


def _wrap(text: str, indent: str = "", width: int = WIDTH) -> list[str]:
    if _length(text) > len(text):  # textwrap counts characters, and these may be two cells wide
        width //= 2
    return textwrap.wrap(printable(text), width, subsequent_indent=indent, break_on_hyphens=False)


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in printable(text))


def escape_html(text: str) -> str:
    """Make text safe for a notebook."""
    # In a span of its own, a dollar sign cannot pair up with another to start mathematics.
    return html.escape(text).replace("$", "<span>$</span>")


def _no_spreadsheet_formula(text: str) -> str:
    """Put a ' before any =, +, - or @ that a spreadsheet could take for the start of a formula.

    That is at the start of the text, or after a character at which some spreadsheets split cells.
    """
    return re.sub(r"(^|[;\t\n])(?=[\s\"]*[-=+@\uff1d\uff0b\uff0d\uff20])", r"\1'", text)


def _csv(rows: Sequence[Sequence[str]]) -> str:
    def cell(text: str) -> str:
        if isinstance(text, Number):
            return repr(text.value) if text else ""
        return _no_spreadsheet_formula(text.replace("\r", "\n"))

    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([map(cell, row) for row in rows])
    return out.getvalue()


class Grid(SimpleTable):
    """A titled table whose first column holds names. With no `head`, pairs of label and value.

    On a screen, only the rows at the positions `shown` appear. LaTeX and CSV have them all.
    If some rows are `chosen`, HTML sets those in bold on a tint, and dims the others.
    """

    shown: Sequence[int] | None = None
    chosen: Sequence[bool] | None = None

    def __init__(self, title: str, head: Sequence[str], body: Sequence[Sequence[str]]):
        super().__init__([list(row) for row in body], list(head) or None, title=title)
        self.head, self.body = head, body

    @property
    def _lines(self) -> list[Sequence[str]]:
        return [self.head, *self.body] if self.head else list(self.body)

    @property
    def _on_screen(self) -> list[Sequence[str]]:
        return (
            self._lines if self.shown is None else [self.head, *(self.body[k] for k in self.shown)]
        )

    def _is_label(self, column: int) -> bool:
        return column == 0 or (not self.head and column % 2 == 0)

    def as_text(self, **_: Any) -> str:
        if not self.head:
            lines = [line for row in self.body for line in _pairs_as_text(row)]
            return "\n".join([self.title.center(WIDTH).rstrip(), "=" * WIDTH, *lines])
        widths = [max(len(row[j]) for row in self._lines) for j in range(1, len(self.head))]
        longest = max(_length(row[0]) for row in self.body)
        # Share the spare room among the gaps between columns, up to 5 spaces each.
        narrowest = 2 if sum(widths) < 60 else 1
        gap = min(5, max(narrowest, (WIDTH - longest - sum(widths)) // len(widths)))
        lines = []
        for name, *cells in self._on_screen:
            padded = (cell.rjust(w + gap) for cell, w in zip(cells, widths, strict=True))
            values = "".join(padded).lstrip()
            if _length(name) + len(values) >= WIDTH:  # a long name gets lines of its own
                lines += _wrap(name, "  ")
                name = ""
            lines.append((printable(name) + values.rjust(WIDTH - _length(name))).rstrip())
        return "\n".join([*_wrap(self.title), "-" * WIDTH, *lines])

    def _row_as_html(self, row: Sequence[str], is_chosen: bool | None = None) -> str:
        cells = ""
        for j, text in enumerate(row):
            tag = "th" if row is self.head or self._is_label(j) else "td"
            style = f"text-align:{'left' if self._is_label(j) else 'right'};padding:0.1em 0.6em"
            if len(text) <= _LONGEST_UNBROKEN:
                style += ";white-space:nowrap"
            if is_chosen is not None:
                style += _CHOSEN if is_chosen else _NOT_CHOSEN
            shown = escape_html(text)
            if row[j - 1] == COLUMNS:
                shown = shown.replace("-&gt;", "\u2192")
            # A notebook that is not trusted loses its styles, but keeps this tag.
            cells += f'<{tag} style="{style}">{f"<b>{shown}</b>" if is_chosen else shown}</{tag}>'
        return f"<tr>{cells}</tr>"

    def as_html(self, **_: Any) -> str:
        rows = [self._row_as_html(self.head)] if self.head else []
        for k in range(len(self.body)) if self.shown is None else self.shown:
            rows.append(self._row_as_html(self.body[k], self.chosen[k] if self.chosen else None))
        style = "caption-side:top;text-align:left;font-weight:bold;color:inherit"
        caption = f'<caption style="{style}">{escape_html(self.title)}</caption>'
        return "\n".join(
            ['<table class="simpletable" style="margin-bottom:1em">', caption, *rows, "</table>"]
        )

    def as_latex_tabular(self, *_: Any, **__: Any) -> str:
        sides = "".join("l" if self._is_label(j) else "r" for j in range(len(self.body[0])))
        rows = [" & ".join(map(_latex, row)) + r" \\" for row in self._lines]
        if not self.head:
            arrows = _latex(" -> "), r" $\rightarrow$ "
            rows = [row.replace(*arrows) if row.startswith(COLUMNS) else row for row in rows]
        else:
            rows.insert(1, r"\hline")
        start = [r"\begin{center}", rf"\textbf{{{_latex(self.title)}}}\\[0.5ex]"]
        table = [rf"\begin{{tabular}}{{{sides}}}", r"\hline", *rows, r"\hline", r"\end{tabular}"]
        return "\n".join([*start, *table, r"\end{center}"])

    def as_csv(self, **_: Any) -> str:
        return _csv([[self.title], *self._lines])


def _pairs_as_text(row: Sequence[str]) -> list[str]:
    """Set two pairs of label and value side by side. If they are long, each keeps to its side."""
    left = _pair_as_text(row[0], row[1], _LEFT_WIDTH, WIDTH)
    right = _pair_as_text(row[2], row[3], WIDTH - _RIGHT_START, WIDTH - _RIGHT_START)
    if right and len(left) == 1 and (gap := _RIGHT_START - _length(left[0])) >= 2:
        left = [left[0] + " " * gap + right.pop(0)]
    return left + [" " * _RIGHT_START + line for line in right]


def _pair_as_text(label: str, value: str, width: int, widest: int) -> list[str]:
    """Spread a label and its value over `width`, or else wrap them at `widest`."""
    if not label:
        return []
    space = width - len(label) - _length(value)
    if space < 1:
        return _wrap(f"{label} {value}", "  ", widest)
    return [(label + " " * space + printable(value)).rstrip()]


class Summary(summary.Summary):
    """Tables and notes, as `ProSGPVResults.summary` returns them.

    It is a statsmodels ``Summary``, with ``as_text()``, ``as_html()``, ``as_latex()`` and
    ``as_csv()``. Each of its ``tables`` has those too.
    """

    _Grid, _Number = Grid, Number  # where pickles find them

    def __init__(self, tables: list[Grid], notes: list[str]):
        super().__init__()
        self.tables, self.extra_txt = tables, "\n".join(map(printable, notes))

    @property
    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        notes = [line for note in self._notes for line in _wrap(f"* {note}", "  ")]
        tables = "\n\n".join(table.as_text() for table in self.tables)
        return "\n".join([tables, "=" * WIDTH, *notes])

    def as_html(self) -> str:
        notes = [f"<p>{escape_html(note)}</p>" for note in self._notes]
        return "\n".join([*(table.as_html() for table in self.tables), *notes])

    def as_latex(self) -> str:
        notes = [rf"\noindent {_latex(note)}" for note in self._notes]
        return "\n\n".join([*(table.as_latex_tabular() for table in self.tables), *notes])

    def as_csv(self) -> str:
        notes = _csv([[note] for note in self._notes])
        return "\n".join([*(table.as_csv() for table in self.tables), notes])
