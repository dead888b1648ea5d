"""Single-precision ("narrow") floats, as Stata and Parquet files hold them.

The float32 nearest to 5.7 is 5.69999981. pandas compares such a column in single precision, and so
finds that `x >= 5.7`. After conversion to double precision that is false, and the row would change
groups. So a formula's code gets the column as it is stored. It is converted only for arithmetic
whose result goes straight into the design matrix, as in `I(x ** 2)` or `np.log(x)`.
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


def as_double(value: Any) -> Any:
    """Return narrow floats in double precision, and anything else as it is."""
    return value.astype(float) if narrow_type(value) else value


def as_written(values: Any) -> Array:
    """Return narrow floats as the decimals that they print as: 0.2, and not 0.20000000298."""
    distinct, places = np.unique(np.asarray(values, narrow_type(values)), return_inverse=True)
    # Whole numbers are exact already, and large ones print with fewer digits than they have.
    whole = distinct == np.floor(distinct)
    return np.where(whole, distinct, distinct.astype(str).astype(float))[places]


def float32_as_written(label: Any) -> Any:
    """Return 0.2 for 0.20000000298, a float32 converted to double. Leave any other label alone."""
    if isinstance(label, float) and abs(label) < 2**24 and float(np.float32(label)) == label:
        return float(str(np.float32(label)))
    return label


def is_smooth(function: Any) -> bool:
    """Tell whether a function is one of NumPy's that turn floats into floats without jumps."""
    if not isinstance(function, np.ufunc) or function.__name__ in _STEPS:
        return False
    return any(signature.endswith("d->d") for signature in function.types)  # "d" is a double


def calculate_in_double(tree: ast.expr, functions: tuple[str, ...]) -> None:
    """Rewrite `x * y` as `_as_double(x) * _as_double(y)`, in the outermost arithmetic of a tree.

    Calls of the named `functions` count as arithmetic too. Whatever lies within a comparison or
    another function is left in the precision that pandas gives it.
    """

    def wrapped(operand: ast.expr) -> ast.expr:
        if isinstance(operand, ast.Constant | ast.Starred) or (
            isinstance(operand, ast.BinOp) and isinstance(operand.op, _SMOOTH_OPERATORS)
        ):
            return operand
        name = ast.copy_location(ast.Name("_as_double", ast.Load()), operand)
        return ast.copy_location(ast.Call(name, [operand], []), operand)

    waiting = [tree]
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.BinOp) and isinstance(node.op, _SMOOTH_OPERATORS):
            waiting += [node.left, node.right]
            node.left, node.right = wrapped(node.left), wrapped(node.right)
        elif isinstance(node, ast.UnaryOp):
            waiting.append(node.operand)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in functions:
            waiting += node.args
            node.args = list(map(wrapped, node.args))
