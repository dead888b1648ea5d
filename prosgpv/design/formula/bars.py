"""Finding lme4's random terms, such as `(1 + t | id)`, in the text of a formula.

They are taken out before patsy parses it, since patsy would read the bar as Python's "or".
"""

import re
from collections.abc import Container
from typing import NamedTuple

from prosgpv.design.formula.dotted_names import STRING

_QUOTED = re.compile(f"{STRING}|`[^`]*`")


class Bar(NamedTuple):
    """The text on each side of a bar. A double bar makes the effects independent."""

    effects: str
    groups: str
    is_double: bool


def split_bars(text: str, columns: Container[str]) -> tuple[str, list[Bar]]:
    """Return the formula with 1 in place of each random term that it adds, and those terms."""
    if "|" not in text:
        return text, []
    code = _QUOTED.sub(lambda match: "_" * len(match[0]), text)
    found, fixed, done, depth, opened = [], "", 0, 0, 0
    bars: list[int] = []  # the places of those in the brackets that are open
    for at, character in enumerate(code):
        depth += (character in "([") - (character in ")]")
        if character in "([" and depth == 1:
            opened, bars = at, []
        elif character == "|" and depth == 1:
            bars.append(at)
        elif character == ")" and depth == 0 and bars and bars[-1] - bars[0] < 2:
            before, after = code[:opened].rstrip(), code[at + 1 :].lstrip()
            is_added = "~" in before and before[-1] in "~+" and after[:1] in "+-"
            if is_added and text[opened + 1 : at].strip() not in columns:
                sides = text[opened + 1 : bars[0]].strip(), text[bars[-1] + 1 : at].strip()
                found.append(Bar(*sides, is_double=len(bars) == 2))
                fixed, done = f"{fixed}{text[done:opened]}1", at + 1
    return fixed + text[done:], found
