"""Looking labels up, as in `g.map(scores)`, with one answer whether `g` is text or categorical.

pandas keeps a categorical column categorical, so its scores would be a factor and not a trend.
"""

import ast
from typing import Any

import pandas as pd

from prosgpv.design.tables import category_order, columns


def mapped(labels: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Return `labels.map(...)`, which stays categorical only to give labels a stated order."""
    result = labels.map(*args, **kwargs)
    if not (isinstance(result, pd.Series) and columns.kind_of(result) == "category"):
        return result
    given = labels.dtype
    if not isinstance(given, pd.CategoricalDtype):  # the values looked up were categorical
        return result
    order = given.categories.tolist()
    stated = given.ordered or order != category_order.sorted_labels(order)
    if stated and not holds_numbers(result):
        return result
    return result.astype(result.cat.categories.dtype)


def holds_numbers(series: pd.Series) -> bool:
    """Tell whether a column is categorical, with numbers or booleans for its categories."""
    return columns.kind_of(series) == "category" and columns.is_plain(series.cat.categories.dtype)


def guard_maps(tree: ast.AST) -> None:
    """Write each `g.map(...)` in the tree as `_mapped(g, ...)`."""
    for node in list(ast.walk(tree)):
        if not isinstance(node, ast.Call):
            continue
        if isinstance(method := node.func, ast.Attribute) and method.attr == "map":
            node.args.insert(0, method.value)
            node.func = ast.copy_location(ast.Name("_mapped", ast.Load()), method)
