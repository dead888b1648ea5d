"""Letting Python parse R's column names, such as `PM2.5`, `in.hospital` and `.id`.

These are syntax errors in Python, so patsy would need them quoted as `Q("PM2.5")`. Before parsing,
we replace their dots with a rare letter, and afterwards put the dots back. A name such as `a.b`
needs no help: Python parses it as an attribute, which `resolve` then finds among the columns.
"""

import keyword
import re

_DOT = "\ua78f"  # a letter that looks like a dot, and that Python allows in a name

STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_NAME = re.compile(
    rf"{STRING}"  # matched first, so that the dots within quotes are skipped
    r"|(?<![\w.])(?P<name>[^\W\d]\w*\.[\w.]*)"
    # A dot starts a name only after an operator. Elsewhere it starts a method.
    r"|(?P<before>(?:^|[-~+*/:(,\[=<>&|])\s*)(?P<leading>\.[^\W\d][\w.]*)"
)


def hide_dots(code: str) -> str:
    """Return code in which every such name is a Python name."""
    return _NAME.sub(_hidden, code) if "." in code else code


def show_dots(code: str) -> str:
    """Undo `hide_dots`."""
    return code.replace(_DOT, ".")


def _hidden(match: re.Match[str]) -> str:
    name = match["name"] or match["leading"]
    if not name:  # a quoted string
        return match[0]
    parts = name.split(".")
    invalid = [k for k, p in enumerate(parts) if not p.isidentifier() or keyword.iskeyword(p)]
    # The dots after the last invalid part stay, so that `PM2.5.mean()` still calls a method.
    dots_to_hide = max(invalid[-1], 1) if invalid else 0
    return (match["before"] or "") + name.replace(".", _DOT, dots_to_hide)
