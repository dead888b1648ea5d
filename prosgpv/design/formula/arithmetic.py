"""Arithmetic as a statistician reads it: booleans are 0 and 1, and integers never wrap around."""

import ast
from collections.abc import Callable, Collection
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
    value = plain(value)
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
    """A column whose arithmetic is exact. It lives only within the code of a formula."""

    @property
    def _constructor(self) -> type:
        return Exact

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        inputs, kwargs = plain(inputs), plain(kwargs)
        if method == "__call__" and "where" in kwargs:
            where, (out, *_) = kwargs.pop("where"), kwargs.pop("out", [np.nan])
            everywhere = self.__array_ufunc__(ufunc, method, *inputs, **kwargs)
            return Exact(np.where(where, everywhere, out), self.index)
        on_floats = any(types.startswith("d") for types in ufunc.types)
        if method == "__call__" and on_floats and not ufunc.__name__.startswith(_BITWISE):
            kwargs.pop("out", None)  # the answer is returned, and may not fit there
            return _calculate(lambda *operands: ufunc(*operands, **kwargs), *inputs)
        return exact(getattr(ufunc, method)(*inputs, **kwargs))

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


def plain(value: Any) -> Any:
    """Undo `exact` and `own`, also within a list, a tuple or a dict."""
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    if type(value) is dict:
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, _OwnFunction):
        return value.function
    return pd.Series(value) if isinstance(value, Exact) else value


class _OwnFunction:
    """A function of the caller's, which gets plain pandas objects, as it does outside a formula."""

    def __init__(self, function: Callable[..., Any]):
        self.function = function

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return exact(self.function(*plain(args), **plain(kwargs)))


def own(value: Any, called: bool) -> Any:
    """Prepare something of the caller's that is `called`, or else handed to a method."""
    # NumPy's ufuncs are arithmetic, and a class that is handed on may be a dtype or a contrast.
    if not callable(value) or isinstance(value, np.ufunc):
        return value
    return _OwnFunction(value) if called or not isinstance(value, type) else value


def operand(value: Any, index: pd.Index) -> Any:
    """Prepare an operand that may be a bare array, as NumPy's functions return."""
    if isinstance(value, np.ndarray) and _kind(value) in "biu":
        return Exact(value, index) if value.shape == index.shape else widen(value)
    return exact(value)


def guard_operands(tree: ast.AST) -> None:
    """Pass each operand of arithmetic in the tree through `_operand`."""

    def guarded(node: ast.expr) -> ast.expr:
        computed = isinstance(node, ast.Call | ast.Compare | ast.Subscript | ast.Attribute)
        # A part that was computed at the fit has its code for a name.
        if computed or (isinstance(node, ast.Name) and not node.id.isidentifier()):
            return _call("_operand", node)
        return node

    for node in list(ast.walk(tree)):
        if isinstance(node, ast.BinOp) and not isinstance(node.op, ast.MatMult):
            node.left, node.right = guarded(node.left), guarded(node.right)
        elif isinstance(node, ast.UnaryOp):
            node.operand = guarded(node.operand)


def guard_functions(tree: ast.AST, scope: Collection[str]) -> None:
    """Pass the caller's functions through `_own`, in both `f(x)` and `x.pipe(f)`."""

    def guarded(node: ast.expr, called: bool) -> ast.expr:
        root = node
        while isinstance(root, ast.Attribute | ast.Subscript | ast.Call):
            root = root.func if isinstance(root, ast.Call) else root.value
        if isinstance(root, ast.Name) and root.id in scope:
            return _call("_own", node, ast.copy_location(ast.Constant(called), node))
        return node

    for node in list(ast.walk(tree)):
        if isinstance(node, ast.Call):
            if isinstance(node.func, ast.Attribute):
                node.args = [guarded(argument, False) for argument in node.args]
                for keyword in node.keywords:
                    keyword.value = guarded(keyword.value, False)
            node.func = guarded(node.func, True)


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    function = ast.copy_location(ast.Name(name, ast.Load()), arguments[0])
    return ast.copy_location(ast.Call(function, list(arguments), []), arguments[0])
