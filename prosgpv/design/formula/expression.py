"""A factor that is Python code, such as `np.log(dose)` or `bs(age, df=4)`, and how it is run.

An `Expression` is plain data, so it can be saved with the results and run again on new rows. Its
properties inspect the code's syntax tree, to answer questions before any rows are read: does it
learn from the data, does it work row by row, and how many columns will it give?
"""

import ast
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import patsy.builtins

from prosgpv._errors import CodingError
from prosgpv.design.formula import arithmetic, lookups, transforms
from prosgpv.design.tables import precision

BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
BUILTINS |= {"np": np, "pd": pd}

# Functions that return their arguments' own values.
_PASS_THROUGH = (patsy.builtins.I, np.where, np.clip)
_SUMMARIES = {"min", "max", "mean", "median", "sum", "std", "var", "nunique", "mode"}


@dataclass(frozen=True)
class Expression:
    """The code of one factor, with its names looked up.

    Attributes
    ----------
    label
        The factor as the user wrote it: `I(age > cut)`.
    code
        The same with the column `variables[k]` written `_column_k`: `I(_column_0 > cut)`. So no
        name from the data is ever evaluated.
    variables
        The columns that it reads.
    scope
        What it takes from the caller's variables, each under its name (`cut`) or under a part of
        the code (`settings.cut`).
    rules_of
        The release whose rules it follows, since saved results must predict as they were fitted.
        The exact `arithmetic` applies nowhere in "0.1", and everywhere in "0.2". From "0.3" on it
        applies in the code itself, but not inside the caller's functions. The rules of `lookups`
        and `precision` came with "0.3" too.
    """

    label: str
    code: str = field(compare=False)
    variables: tuple[str, ...] = field(compare=False)
    scope: dict[str, Any] = field(compare=False)
    rules_of: Literal["0.1", "0.2", "0.3"] = field(default="0.3", compare=False)

    @property
    def _tree(self) -> ast.expr:
        return _parsed(self.code, tuple(self.scope))

    def _namespace(self) -> dict[str, Any]:
        return {name: value for name, value in BUILTINS.items() if name in self.code} | self.scope

    def _constant_value(self, node: ast.expr) -> Any:
        """Return the value of a part of the code that reads no column, or else None."""
        try:
            return eval(compile(ast.Expression(node), "<formula>", "eval"), self._namespace())
        except Exception:
            return None

    def _transform_calls(self, tree: ast.AST) -> list[tuple[ast.Call, type]]:
        """Return each call of a stateful transform in a tree, with the transform's class."""
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
        names = self._namespace()
        kinds = [transforms.class_of(names.get(getattr(call.func, "id", ""))) for call in calls]
        return [(call, kind) for call, kind in zip(calls, kinds, strict=True) if kind]

    def _arithmetic_functions(self) -> tuple[str, ...]:
        """Name the functions in the code that count as arithmetic, such as `np.log` and `bs`."""
        found = []
        for node in ast.walk(self._tree):
            if not isinstance(node, ast.Call):
                continue
            root = getattr(node.func, "value", node.func)  # the `np` of `np.log`, or `bs` itself
            if not isinstance(root, ast.Name):
                continue
            function = self._constant_value(node.func)
            if (
                _is_one_of(function, _PASS_THROUGH)
                or precision.is_smooth(function)
                or transforms.is_from_patsy(function)
            ):
                found.append(ast.unparse(node.func))
        return tuple(found)

    @property
    def follows_current_rules(self) -> bool:
        """Whether it follows today's rules, and not those of the release that saved it."""
        return self.rules_of not in ("0.1", "0.2")

    @property
    def is_exact(self) -> bool:
        """Whether its arithmetic is safe from overflow, and counts booleans as 0 and 1."""
        return self.rules_of != "0.1"

    @property
    def expects_bytes(self) -> bool:
        """Whether it names bytes, or else names no text and calls the caller's own code."""
        constants = _constants_in(self)
        if any(isinstance(value, bytes) for value in constants):
            return True
        return any(map(callable, constants)) and not strings_in(self)

    @property
    def is_stateful(self) -> bool:
        """Whether it calls a transform that learns from the data, such as `center` or `bs`."""
        return bool(self._transform_calls(self._tree))

    @property
    def has_mergeable_state(self) -> bool:
        """Whether each of its transforms can learn from partitions apart, and none is nested."""
        return all(
            kind in transforms.MERGEABLE and len(self._transform_calls(call)) == 1
            for call, kind in self._transform_calls(self._tree)
        )

    @property
    def spline_width(self) -> int:
        """The most columns that its splines ask for, known before any is built."""

        def width(node: ast.expr) -> int:
            if not isinstance(node, ast.Call):
                return 1
            if getattr(node.func, "id", "") == "te":  # a tensor product of splines
                return math.prod(map(width, node.args))
            given = dict(zip(("x", "df", "knots"), node.args, strict=False))
            given |= {keyword.arg or "": keyword.value for keyword in node.keywords}
            df = self._constant_value(given["df"]) if "df" in given else None
            if isinstance(df, int | np.integer) and df > 1:
                return int(df)
            return int(np.size(self._constant_value(given["knots"]))) if "knots" in given else 1

        return max((width(call) for call, _ in self._transform_calls(self._tree)), default=1)

    @property
    def is_elementwise(self) -> bool:
        """Whether the code is built only from operations that are known to work row by row.

        Those are arithmetic, comparisons, NumPy's elementwise functions, `I`, `C` and patsy's
        transforms, applied to columns and scalars. `coding.rowwise` tests any other code on data.
        """
        waiting = [self._tree]
        while waiting:
            node = waiting.pop()
            if isinstance(node, ast.Call):
                function = self._constant_value(node.func)
                # A transform keeps its state only when it is called by its bare name.
                keeps_state = transforms.is_from_patsy(function) and isinstance(node.func, ast.Name)
                if function is BUILTINS["C"] or keeps_state:
                    # The data is the first argument, or in te() all of them. The rest are settings.
                    waiting += node.args if function is BUILTINS["te"] else node.args[:1]
                elif _is_elementwise_function(function):
                    waiting += [*node.args, *(keyword.value for keyword in node.keywords)]
                else:
                    return False
            elif isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare):
                if isinstance(getattr(node, "op", None), ast.MatMult):
                    return False
                waiting += [n for n in ast.iter_child_nodes(node) if isinstance(n, ast.expr)]
            elif not (is_column(node) or np.isscalar(self._constant_value(node))):
                return False
        return True

    @property
    def uses_column_summary(self) -> bool:
        """Whether it plainly takes a summary of a column, as `x - x.mean()` does."""
        tree = self._tree
        # A summary in a transform's settings, as in `bs(x, knots=[x.median()])`, does no harm:
        # the transform remembers its value from the training rows.
        settings = [part for call, _ in self._transform_calls(tree) for part in call.keywords]
        remembered = {id(node) for part in settings for node in ast.walk(part)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and id(node) not in remembered:
                name = getattr(node.func, "attr", None) or getattr(node.func, "id", "")
                # The `x` of `x.mean()` or of `np.mean(x)`.
                subjects = [getattr(node.func, "value", None), *node.args[:1]]
                if name in _SUMMARIES and name not in self.scope and any(map(is_column, subjects)):
                    return True
        return False

    def evaluate(self, columns: list[pd.Series], memory: list[transforms.State]) -> Any:
        """Run the code on a Series for each of `variables`.

        `memory` has the state of each stateful transform, in the order in which they are called.
        A transform that has none yet learns it from these rows, and appends it.
        """
        call_numbers = itertools.count()

        def with_memory(kind: type) -> Callable[..., Any]:
            def call(*args: Any, **kwargs: Any) -> Any:
                if self.is_exact and args:
                    keep_integers = not transforms.is_patsy_class(kind)
                    args = (arithmetic.as_64_bit(args[0], keep_integers), *args[1:])
                transform, k = kind(), next(call_numbers)
                if k == len(memory):
                    memory.append(transforms.learn(transform, *args, **kwargs))
                vars(transform).update(memory[k])
                return transform.transform(*args, **kwargs)

            return call

        given = map(arithmetic.as_exact, columns) if self.is_exact else columns
        names = {f"_column_{k}": column for k, column in enumerate(given)}
        # The functions that `_compiled` writes into the code.
        index = columns[0].index if columns else pd.RangeIndex(0)
        names["_as_operand"] = partial(arithmetic.as_operand, index=index)
        names["_as_callers_function"] = arithmetic.as_callers_function
        names["_as_double"] = precision.as_double
        names["_map_labels"] = lookups.map_labels
        for name, value in self._namespace().items():
            kind = transforms.class_of(value)
            names[name] = with_memory(kind) if kind else value
        has_float32 = any(map(precision.narrow_type, columns))
        in_double = self._arithmetic_functions() if has_float32 else None
        try:
            with np.errstate(all="ignore"):  # NaN and infinity are reported later, with their row
                rules = self.is_exact, self.follows_current_rules
                return eval(_compiled(self.code, tuple(self.scope), *rules, in_double), names)
        except Exception as error:
            raise CodingError(f"Cannot evaluate {self.label!r}: {_reason(error)}.") from error


Source = str | Expression  # a column's name, or code


def label_of(source: Source) -> str:
    """Return how a column or an expression is named."""
    return source if isinstance(source, str) else source.label


def strings_in(source: Source) -> set[str]:
    """Return the strings that code may compare labels with: its own, and the caller's."""
    constants = [] if isinstance(source, str) else _constants_in(source)
    return {str(value) for value in constants if isinstance(value, str)}


def _constants_in(source: Expression) -> list[Any]:
    nodes = ast.walk(ast.parse(source.code, mode="eval"))
    values = [node.value for node in nodes if isinstance(node, ast.Constant)]
    for value in source.scope.values():
        if isinstance(value, pd.Series):  # a table to look labels up in, or a list of them
            values += value.index.tolist()
        if isinstance(value, np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
            if value.dtype.kind in "OUS":
                values += np.ravel(value).tolist()
        elif isinstance(value, list | tuple | set | frozenset | dict):
            values += value
        else:
            values.append(value)
    return values


def variables_of(source: Source) -> tuple[str, ...]:
    """Return the columns that a column or an expression reads."""
    return (source,) if isinstance(source, str) else source.variables


def is_column(node: Any) -> bool:
    """Tell whether a node of an expression's code stands for a column."""
    return isinstance(node, ast.Name) and node.id.startswith("_column_")


def _reason(error: Exception) -> str:
    """Word an error that a formula's code raised."""
    reason = getattr(error, "message", None) or str(error)
    if isinstance(error, KeyError) or not reason:  # a KeyError's text is only the key
        reason = repr(error)
    if "outermost knots" in reason:
        return (
            "a value lies outside the range that the spline was fitted on. Fit with wider "
            "lower_bound and upper_bound, or use cr(), which extrapolates"
        )
    return reason


def _is_one_of(function: Any, known: tuple[Any, ...]) -> bool:
    return any(function is f for f in known)  # `in` would use ==, which any object may redefine


def _is_elementwise_function(function: Any) -> bool:
    if isinstance(function, np.ufunc):
        return function.signature is None  # one with a signature, as np.matmul, combines rows
    return _is_one_of(function, (*_PASS_THROUGH, np.round))


class _PrecomputedToNames(ast.NodeTransformer):
    """Turns each part of the code whose value is in the scope, as `settings.cut`, into one name."""

    def __init__(self, scope: tuple[str, ...]):
        self.parts = {name for name in scope if not name.isidentifier()}

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.expr) and (code := ast.unparse(node)) in self.parts:
            return ast.copy_location(ast.Name(code, ast.Load()), node)
        return self.generic_visit(node)


def _parse(code: str, scope: tuple[str, ...]) -> ast.expr:
    tree, naming = ast.parse(code, mode="eval").body, _PrecomputedToNames(scope)
    return naming.visit(tree) if naming.parts else tree


_parsed = lru_cache(maxsize=256)(_parse)  # its trees are shared, and must not be changed


@lru_cache(maxsize=256)
def _compiled(
    code: str,
    scope: tuple[str, ...],
    is_exact: bool,
    follows_current_rules: bool,
    in_double: tuple[str, ...] | None,
) -> Any:
    """Compile code, rewritten to follow the rules of `precision`, `lookups` and `arithmetic`.

    `in_double` names the functions that count as arithmetic. It is None if no column is float32.
    """
    tree = ast.Expression(_parse(code, scope))
    if in_double is not None:
        precision.calculate_in_double(tree.body, in_double)
    if follows_current_rules:
        arithmetic.wrap_functions(tree, scope)
        lookups.wrap_maps(tree)
    if is_exact:
        arithmetic.wrap_operands(tree)
    return compile(tree, "<formula>", "eval")
