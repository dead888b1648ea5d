"""Copying the caller's variables that a formula uses, such as `cut` in `I(age > cut)`.

R looks such a variable up again at each prediction, so a later change to a cut point or a lookup
table silently changes the predictions. We keep the value that it had at the fit.
"""

import ast
import copy
import datetime
import inspect
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._errors import CodingError
from prosgpv.design.formula import arithmetic
from prosgpv.design.formula.expression import Expression, is_column

_DATA = (
    *(type(None), str, bytes, range, Number, np.generic, np.ndarray),
    *(datetime.date, datetime.time, datetime.timedelta, pd.Period, pd.Interval),
    *(pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray),
)


def snapshot(tree: ast.expr, variables: Mapping[str, Any]) -> dict[str, Any]:
    """Return the scope of an `Expression` whose code names these variables of the caller's.

    A part that reads no column, such as `settings.cut` or `train["age"].mean()`, is computed
    now and kept under its own code. So the scope holds that value, and not the whole object.
    """
    scope: dict[str, Any] = {}
    waiting: list[ast.AST] = [tree] if variables else []
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.Name) and node.id in variables:
            if node.id not in scope:
                scope[node.id] = _copied(variables[node.id])
        elif precomputed := _precompute(node, variables):
            scope |= precomputed
        else:
            waiting += ast.iter_child_nodes(node)
    return scope


def _precompute(node: ast.AST, variables: Mapping[str, Any]) -> dict[str, Any]:
    """Return {code: value} for a part that gives data from the variables alone, or else {}."""
    if not isinstance(node, ast.Attribute | ast.Subscript | ast.Call):
        return {}
    names = [inner for inner in ast.walk(node) if isinstance(inner, ast.Name)]
    if any(map(is_column, names)) or not any(name.id in variables for name in names):
        return {}
    code = ast.unparse(node)
    part = Expression(code, code, (), dict(variables))
    if part.is_stateful:
        return {}
    try:
        value = arithmetic.unwrap(part.evaluate([], []))
    except CodingError:  # it is raised again when the whole expression is evaluated
        return {}
    return {code: _copied(value)} if _is_data(value) else {}


def _is_data(value: Any) -> bool:
    if isinstance(value, dict):
        return _is_data(list(value.items()))
    if isinstance(value, list | tuple | set | frozenset):
        return all(map(_is_data, value))
    return isinstance(value, _DATA)


def is_code(value: Any) -> bool:
    """Tell a function or a class from an object with a state, such as `np.poly1d([1, 2])`."""
    if inspect.ismethod(value):
        return inspect.isclass(value.__self__)
    return inspect.isroutine(value) or isinstance(value, type | np.ufunc)


def _copied(value: Any) -> Any:
    """Return a deep copy. Code is returned as it is, and so is an object that cannot be copied."""
    if is_code(value):
        return value
    try:
        return copy.deepcopy(value)
    except Exception:  # it is, or holds, something like a module or an open file
        return copy.copy(value) if isinstance(value, list | dict) else value
