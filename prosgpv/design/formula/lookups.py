"""Making `g.map(scores)` give the same predictor whether `g` is stored as text or as categories.

`grade.map({"low": 1, "mid": 2, "high": 3})` is meant as a trend, with one slope. But pandas keeps a
categorical column categorical, so the scores would be coded as a factor with two dummy variables.
"""

import ast
from typing import Any

import pandas as pd

from prosgpv.design.tables import category_order, columns


def map_labels(labels: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Return `labels.map(...)`, categorical only if it holds labels in an order the user chose."""
    result = labels.map(*args, **kwargs)
    if not (isinstance(result, pd.Series) and columns.kind_of(result) == "category"):
        return result
    if not isinstance(labels.dtype, pd.CategoricalDtype):  # the values looked up were categorical
        return result
    order = labels.dtype.categories.tolist()
    order_is_stated = labels.dtype.ordered or order != category_order.sorted_labels(order)
    if order_is_stated and not has_numeric_categories(result):
        return result
    return result.astype(result.cat.categories.dtype)


def has_numeric_categories(series: pd.Series) -> bool:
    """Tell whether a column is categorical, with numbers or booleans for its categories."""
    return columns.kind_of(series) == "category" and columns.is_plain(series.cat.categories.dtype)


def wrap_maps(tree: ast.AST) -> None:
    """Write each `g.map(...)` in the tree as `_map_labels(g, ...)`."""
    for node in list(ast.walk(tree)):
        if not isinstance(node, ast.Call):
            continue
        if isinstance(method := node.func, ast.Attribute) and method.attr == "map":
            node.args.insert(0, method.value)
            node.func = ast.copy_location(ast.Name("_map_labels", ast.Load()), method)
