"""Single-precision columns, as Stata and Parquet files hold them.

The float32 nearest to 5.7 is 5.69999981. pandas compares in single precision, so it finds that
value `>= 5.7`, which it no longer is once widened. So a formula's code gets such a column as it is
stored, and widens it only for arithmetic whose result goes straight into the design.
"""

import ast
from typing import Any

import numpy as np

from prosgpv._types import Array

_SMOOTH_OPERATORS = ast.Add | ast.Sub | ast.Mult | ast.Div | ast.Pow | ast.MatMult
# Functions that jump, so that the last digit can matter as it does in a comparison.
_STEPS = (
    "floor",
    "ceil",
    "rint",
    "trunc",
    "sign",
    "heaviside",
    "floor_divide",
    "remainder",
    "fmod",
)


def narrow_type(value: Any) -> str | None:
    """Return "float32" or "float16" for floats of that size, in any of pandas' types."""
    dtype: Any = getattr(value, "dtype", None)
    if getattr(dtype, "kind", "") != "f" or getattr(dtype, "itemsize", 8) >= 8:
        return None
    return f"float{8 * dtype.itemsize}"


def doubled(value: Any) -> Any:
    """Return narrow floats in double precision, and anything else as it is."""
    return value.astype(float) if narrow_type(value) else value


def as_written(values: Any) -> Array:
    """Return narrow floats as the decimals that they print as: 0.2, and not 0.20000000298."""
    distinct, places = np.unique(np.asarray(values, narrow_type(values)), return_inverse=True)
    # Whole numbers are exact already, and large ones print with fewer digits than they have.
    whole = distinct == np.floor(distinct)
    return np.where(whole, distinct, distinct.astype(str).astype(float))[places]


def unwidened(label: Any) -> Any:
    """Return the decimal that a widened float32 stands for, and any other label as it is."""
    if isinstance(label, float) and abs(label) < 2**24 and float(np.float32(label)) == label:
        return float(str(np.float32(label)))
    return label


def is_smooth(function: Any) -> bool:
    """Tell whether a function is one of NumPy's that turn floats into floats without jumps."""
    if not isinstance(function, np.ufunc) or function.__name__ in _STEPS:
        return False
    return any(types.endswith("d->d") for types in function.types)


def widen_arithmetic(tree: ast.expr, calculating: tuple[str, ...]) -> None:
    """Pass the operands of the outermost arithmetic through `_doubled`.

    `calculating` names the functions that count as arithmetic. Whatever lies within a comparison
    or another function is left to pandas.
    """

    def widened(operand: ast.expr) -> ast.expr:
        if isinstance(operand, ast.Constant | ast.Starred) or (
            isinstance(operand, ast.BinOp) and isinstance(operand.op, _SMOOTH_OPERATORS)
        ):
            return operand
        name = ast.copy_location(ast.Name("_doubled", ast.Load()), operand)
        return ast.copy_location(ast.Call(name, [operand], []), operand)

    waiting = [tree]
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.BinOp) and isinstance(node.op, _SMOOTH_OPERATORS):
            waiting += [node.left, node.right]
            node.left, node.right = widened(node.left), widened(node.right)
        elif isinstance(node, ast.UnaryOp):
            waiting.append(node.operand)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in calculating:
            waiting += node.args
            node.args = list(map(widened, node.args))
