"""Arithmetic in a formula as R does it: booleans count as 0 and 1. Integers also never overflow.

patsy leaves arithmetic to NumPy, which gives two wrong answers without a warning:

    I(smoker + diabetic)   True + True is True, and not 2
    I(age ** 2)            100 ** 2 is 16 if `age` is stored as int8

So a formula's code gets each column as an `ExactSeries`, whose operators calculate in 64 bits. The
code is also rewritten in two ways before it runs. `wrap_operands` brings intermediate results, such
as the array from `np.where`, under the same rule. `wrap_functions` exempts the caller's own
functions, which should behave as they do outside a formula.
"""

import ast
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

_OPERATORS = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")
# NumPy's functions whose names start so cannot overflow, and should keep booleans as booleans.
_KEEP_TYPE = ("logical_", "bitwise_", "invert", "maximum", "minimum")
_INTEGER_LIMIT = 2.0**62  # half of int64's range, to allow for rounding in the floats


def _dtype_kind(value: Any) -> str:
    """Return NumPy's letter for a type: "b" boolean, "i" or "u" integer, "f" float, "O" other."""
    return getattr(getattr(value, "dtype", None), "kind", "O")


def as_64_bit(value: Any, keep_integers: bool = True) -> Any:
    """Convert booleans and integers to int64, or to floats if they are too large or not kept."""
    value = unwrap(value)
    if _dtype_kind(value) not in "biu":
        return value
    too_large = _dtype_kind(value) == "u" and np.any(value >= _INTEGER_LIMIT)
    return value.astype(np.int64 if keep_integers and not too_large else float)


def _calculate(operation: Callable[..., Any], *operands: Any) -> Any:
    """Apply an operation in floats, and again in integers if that is known to be safe.

    Floats do not wrap around, but integers keep every digit and can serve as labels or indices.
    """
    in_floats = operation(*(as_64_bit(operand, keep_integers=False) for operand in operands))
    from_integers = all(_dtype_kind(x) in "biu" or isinstance(x, int) for x in operands)
    if from_integers and _fits_integers(in_floats):
        try:
            return as_exact(operation(*map(as_64_bit, operands)))
        except (ValueError, OverflowError):  # a negative power, or a huge constant
            pass
    return as_exact(in_floats)


def _fits_integers(values: Any) -> bool:
    if _dtype_kind(values) != "f":
        return False
    return bool(np.all((np.abs(values) < _INTEGER_LIMIT) & (values % 1 == 0)))


class ExactSeries(pd.Series):
    """A column whose arithmetic goes through `_calculate`. Only a formula's code sees one."""

    @property
    def _constructor(self) -> type:  # pandas' methods then return this class too
        return ExactSeries

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        """Handle NumPy's elementwise functions, such as `np.square(x)`."""
        inputs, kwargs = unwrap(inputs), unwrap(kwargs)
        if method == "__call__" and "where" in kwargs:  # as in np.log(x, where=x > 0, out=zeros)
            where = kwargs.pop("where")
            otherwise = kwargs.pop("out", [np.nan])[0]
            everywhere = self.__array_ufunc__(ufunc, method, *inputs, **kwargs)
            return ExactSeries(np.where(where, everywhere, otherwise), self.index)
        takes_doubles = any(signature.startswith("d") for signature in ufunc.types)
        if method == "__call__" and takes_doubles and not ufunc.__name__.startswith(_KEEP_TYPE):
            kwargs.pop("out", None)  # the answer is returned, and may not fit there
            return _calculate(lambda *operands: ufunc(*operands, **kwargs), *inputs)
        return as_exact(getattr(ufunc, method)(*inputs, **kwargs))

    def __neg__(self) -> Any:
        return as_exact(-as_64_bit(self))


def _operator(name: str) -> Callable[..., Any]:
    def method(self: ExactSeries, other: Any, *args: Any, **kwargs: Any) -> Any:
        return _calculate(lambda a, b: getattr(a, name)(b, *args, **kwargs), self, other)

    return method


# Each operator has four methods: for x.add(y), x + y, y + x and x += y.
for _name in _OPERATORS:
    for _form in (_name, f"__{_name}__", f"__r{_name}__"):
        setattr(ExactSeries, _form, _operator(_form))
    setattr(ExactSeries, f"__i{_name}__", _operator(f"__{_name}__"))


def as_exact(value: Any) -> Any:
    """Return a pandas Series as an `ExactSeries`, and anything else as it is."""
    return ExactSeries(value) if type(value) is pd.Series else value


def unwrap(value: Any) -> Any:
    """Undo `as_exact` and `as_callers_function`, also within a list, a tuple or a dict."""
    if type(value) in (list, tuple):
        return type(value)(map(unwrap, value))
    if type(value) is dict:
        return {key: unwrap(item) for key, item in value.items()}
    if isinstance(value, _CallersFunction):
        return value.function
    return pd.Series(value) if isinstance(value, ExactSeries) else value


class _CallersFunction:
    """A function of the caller's, which gets plain pandas objects, as it does outside a formula."""

    def __init__(self, function: Callable[..., Any]):
        self.function = function

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return as_exact(self.function(*unwrap(args), **unwrap(kwargs)))


def as_callers_function(value: Any, called: bool) -> Any:
    """Wrap a function of the caller's that is `called`, or else passed on as in `x.pipe(f)`."""
    if not callable(value) or isinstance(value, np.ufunc):  # a ufunc counts as arithmetic
        return value
    if isinstance(value, type) and not called:  # it may be a dtype or a contrast
        return value
    return _CallersFunction(value)


def as_operand(value: Any, index: pd.Index) -> Any:
    """Make arithmetic exact on an intermediate result, which may be a bare NumPy array."""
    if isinstance(value, np.ndarray) and _dtype_kind(value) in "biu":
        return ExactSeries(value, index) if value.shape == index.shape else as_64_bit(value)
    return as_exact(value)


def wrap_operands(tree: ast.AST) -> None:
    """Rewrite `f(x) + 1` as `_as_operand(f(x)) + 1`, throughout a syntax tree."""

    def wrapped(node: ast.expr) -> ast.expr:
        computed = isinstance(node, ast.Call | ast.Compare | ast.Subscript | ast.Attribute)
        # A name such as `settings.cut` stands for a part that `caller_variables` computed.
        if computed or (isinstance(node, ast.Name) and not node.id.isidentifier()):
            return _call("_as_operand", node)
        return node

    for node in list(ast.walk(tree)):
        if isinstance(node, ast.BinOp) and not isinstance(node.op, ast.MatMult):
            node.left, node.right = wrapped(node.left), wrapped(node.right)
        elif isinstance(node, ast.UnaryOp):
            node.operand = wrapped(node.operand)


def wrap_functions(tree: ast.AST, scope: Collection[str]) -> None:
    """Pass the functions named in `scope` through `_as_callers_function`, throughout a tree."""

    def wrapped(node: ast.expr, called: bool) -> ast.expr:
        root = node  # becomes the `helpers` of `helpers.score`
        while isinstance(root, ast.Attribute | ast.Subscript | ast.Call):
            root = root.func if isinstance(root, ast.Call) else root.value
        if isinstance(root, ast.Name) and root.id in scope:
            return _call(
                "_as_callers_function", node, ast.copy_location(ast.Constant(called), node)
            )
        return node

    for node in list(ast.walk(tree)):
        if isinstance(node, ast.Call):
            if isinstance(node.func, ast.Attribute):
                node.args = [wrapped(argument, False) for argument in node.args]
                for keyword in node.keywords:
                    keyword.value = wrapped(keyword.value, False)
            node.func = wrapped(node.func, True)


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    function = ast.copy_location(ast.Name(name, ast.Load()), arguments[0])
    return ast.copy_location(ast.Call(function, list(arguments), []), arguments[0])
