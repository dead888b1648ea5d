"""Arithmetic as a statistician reads it: booleans are 0 and 1, and integers never wrap around."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

_OPERATORS = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")
_BITWISE = ("logical_", "bitwise_", "invert", "maximum", "minimum")
_LARGEST = 2.0**62


def _kind(value: Any) -> str:
    return getattr(getattr(value, "dtype", None), "kind", "O")


def widen(value: Any, whole: bool = True) -> Any:
    """Return booleans and integers as 64-bit integers if they fit and `whole`, else as floats."""
    if isinstance(value, Exact):
        value = pd.Series(value)
    if _kind(value) not in "biu":
        return value
    fits = _kind(value) != "u" or not np.any(value >= _LARGEST)
    return value.astype(np.int64 if whole and fits else float)


def _calculate(operation: Callable[..., Any], *operands: Any) -> Any:
    """Calculate in floats, and again in integers if they are wanted and can hold the answer."""
    rough = operation(*(widen(operand, whole=False) for operand in operands))
    if all(_kind(operand) in "biu" or isinstance(operand, int) for operand in operands):
        whole = _kind(rough) == "f" and np.all((np.abs(rough) < _LARGEST) & (rough % 1 == 0))
        if whole:
            try:
                return exact(operation(*map(widen, operands)))
            except (ValueError, OverflowError):  # a negative power, or a huge constant
                pass
    return exact(rough)


class Exact(pd.Series):
    """A column whose arithmetic is exact, in a formula and in the functions that it calls."""

    @property
    def _constructor(self) -> type:
        return Exact

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        plain = [pd.Series(x) if isinstance(x, Exact) else x for x in inputs]
        on_floats = any(types.startswith("d") for types in ufunc.types)
        if method == "__call__" and on_floats and not ufunc.__name__.startswith(_BITWISE):
            kwargs.pop("out", None)
            return _calculate(lambda *operands: ufunc(*operands, **kwargs), *plain)
        return exact(getattr(ufunc, method)(*plain, **kwargs))

    def __neg__(self) -> Any:
        return exact(-widen(self))


def _operator(name: str) -> Callable[..., Any]:
    def method(self: Exact, other: Any, *args: Any, **kwargs: Any) -> Any:
        return _calculate(lambda a, b: getattr(a, name)(b, *args, **kwargs), self, other)

    return method


for _name in _OPERATORS:
    for _form in (_name, f"__{_name}__", f"__r{_name}__"):
        setattr(Exact, _form, _operator(_form))
    setattr(Exact, f"__i{_name}__", _operator(f"__{_name}__"))


def exact(value: Any) -> Any:
    """Return a column as `Exact`."""
    return Exact(value) if type(value) is pd.Series else value


def operand(value: Any, index: pd.Index) -> Any:
    """Prepare an operand that may be a bare array, as NumPy's functions return."""
    if isinstance(value, np.ndarray) and _kind(value) in "biu":
        return Exact(value, index) if value.shape == index.shape else widen(value)
    return exact(value)


def guard_operands(tree: ast.AST) -> None:
    """Pass each operand of arithmetic in the tree through `_operand`."""

    def guarded(node: ast.expr) -> ast.expr:
        if not isinstance(node, ast.Call | ast.Compare | ast.Subscript | ast.Attribute):
            return node
        name = ast.copy_location(ast.Name("_operand", ast.Load()), node)
        return ast.copy_location(ast.Call(name, [node], []), node)

    for node in list(ast.walk(tree)):
        if isinstance(node, ast.BinOp) and not isinstance(node.op, ast.MatMult):
            node.left, node.right = guarded(node.left), guarded(node.right)
        elif isinstance(node, ast.UnaryOp):
            node.operand = guarded(node.operand)
