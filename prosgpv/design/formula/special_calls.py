"""Surv(), cbind(), strata() and offset(): the calls that give a formula's columns another role.

As in R, `Surv(time, status)` and `cbind(successes, failures)` make an outcome of several columns,
and `strata(site)` and `offset(log(years))` enter the model with no coefficient. patsy has none of
them. They are never run as functions: each argument is read as a source of its own.
"""

import ast
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from prosgpv._errors import CodingError
from prosgpv.design.formula.dotted_names import hide_dots, show_dots
from prosgpv.design.formula.expression import Expression, Source
from prosgpv.design.formula.resolve import read_source
from prosgpv.design.tables.table import Table

_SURV = (
    "A survival outcome is Surv(time, status) or Surv(start, stop, status), with odd names quoted "
    'as Q("a b").'
)
_CBIND = "Grouped counts are cbind(successes, failures)."


def _arguments(code: str, order: tuple[str, ...] = ()) -> list[str]:
    """Return the code of each argument of a call or a subscript, or [] if they cannot be read.

    Named arguments come after the others, in the given `order`. No other name is accepted.
    """
    code = hide_dots(code)
    try:
        call = ast.parse(code, mode="eval").body
    except SyntaxError:
        return []
    parts: list[ast.expr] = []
    if isinstance(call, ast.Subscript) and isinstance(call.slice, ast.Tuple):
        parts = call.slice.elts
    elif isinstance(call, ast.Call):
        named = {keyword.arg: keyword.value for keyword in call.keywords}
        parts = [*call.args, *(named.pop(k) for k in order if k in named)]
        if named:
            return []
    return [show_dots(ast.get_source_segment(code, part) or "") for part in parts]


def split_outcome(code: str) -> tuple[str, list[str]]:
    """Return the outcome's form ("Surv", "cbind", or "" for one column) and its columns' code."""
    if re.match(r"Surv\s*\(", code):
        parts = _arguments(code, ("start", "time", "time2", "stop", "event", "status"))
        if len(parts) not in (2, 3):
            raise CodingError(f"Cannot read {code!r}. {_SURV}")
        return "Surv", parts
    if re.match(r"cbind\s*\(|np\.c_\[", code):  # the second is how statsmodels takes them
        if len(parts := _arguments(code)) != 2:
            raise CodingError(f"Cannot read {code!r}. {_CBIND}")
        return "cbind", parts
    return "", [code]


def find_offsets_and_strata(
    tree: Any, table: Table, scope: Mapping[str, Any]
) -> tuple[tuple[Source, ...], tuple[Expression, ...], set[int]]:
    """Return the offsets and strata of a right-hand side, and the ids of their nodes."""
    offsets: dict[Source, None] = {}
    strata: dict[Expression, None] = {}
    nodes, waiting = set(), [tree]
    while waiting:
        node = waiting.pop()
        if node.type == "+":
            waiting += reversed(node.args)
        elif node.type == "-" and len(node.args) == 2:  # in `a - b`, only `a` is added
            waiting.append(node.args[0])
        code = node.token.extra if node.type == "PYTHON_EXPR" else ""
        call = re.match(r"(offset|strata)\s*\(", code)
        if not call or callable(scope.get(call[1])):  # the caller may have a function of that name
            continue
        parts = _arguments(code)
        if not parts or (call[1] == "offset" and len(parts) > 1):
            raise CodingError(f"Cannot read {code!r}; write offset(log(time)) or strata(a, b).")
        nodes.add(id(node))
        for part in parts:
            if call[1] == "offset":
                offsets[read_source(part, table, scope)] = None
            else:
                labels = read_source(f"C({part})", table, scope)  # categorical even if numbers
                assert isinstance(labels, Expression)
                strata[replace(labels, label=part)] = None
    return tuple(offsets), tuple(strata), nodes
