"""R's names that Python cannot parse, such as `PM2.5`, `in.hospital` and `.id`.

While code is parsed, their dots are hidden behind a letter. A name such as `a.b` needs no help,
since Python reads it as an attribute.
"""

import keyword
import re

_DOT = "\ua78f"  # a letter that looks like a dot, and that Python allows in a name

STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_NAME = re.compile(
    rf"{STRING}"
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
    if not (name := match["name"] or match["leading"]):
        return match[0]
    parts = name.split(".")
    odd = [k for k, part in enumerate(parts) if not part.isidentifier() or keyword.iskeyword(part)]
    # The dots after the last odd part stay, for the sake of `PM2.5.mean()`.
    count = max(odd[-1], 1) if odd else 0
    return (match["before"] or "") + name.replace(".", _DOT, count)
