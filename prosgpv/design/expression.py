"""Python code in a formula, and its value on some rows."""

import ast
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, cast

import numpy as np
import pandas as pd
import patsy.builtins

from prosgpv.design import arithmetic, transforms

BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
BUILTINS |= {"np": np, "pd": pd}

_ELEMENTWISE = (patsy.builtins.I, np.where, np.clip, np.round)
_SUMMARIES = {"min", "max", "mean", "median", "sum", "std", "var", "nunique", "mode"}


@dataclass(frozen=True)
class Expression:
    """Code from a formula.

    In `code`, the column `variables[k]` is written `_column_k`, so that no name from the data is
    ever evaluated. `scope` holds what the code takes from the caller's own variables. Without
    `exact`, arithmetic is NumPy's own, which is how results of 0.1.0 were fitted.
    """

    label: str
    code: str = field(compare=False)
    variables: tuple[str, ...] = field(compare=False)
    scope: dict[str, Any] = field(compare=False)
    exact: bool = field(default=True, compare=False)

    def _functions(self) -> dict[str, Any]:
        return {name: value for name, value in BUILTINS.items() if name in self.code} | self.scope

    def _value(self, node: ast.expr) -> Any:
        """Return the value of a part of the code that reads no column, or else None."""
        try:
            return eval(compile(ast.Expression(node), "<formula>", "eval"), self._functions())
        except Exception:
            return None

    def _transforms(self, tree: ast.AST) -> list[tuple[ast.Call, type]]:
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
        names = self._functions()
        kinds = [transforms.class_of(names.get(getattr(call.func, "id", ""))) for call in calls]
        return [(call, kind) for call, kind in zip(calls, kinds, strict=True) if kind]

    @property
    def is_stateful(self) -> bool:
        """Whether it calls a transform that learns from the data, such as `center` or `bs`."""
        return bool(self._transforms(_tree(self.code)))

    @property
    def learns_in_parts(self) -> bool:
        """Whether what it learns from separate rows can be merged."""
        return all(
            kind in transforms.MERGEABLE and len(self._transforms(call)) == 1
            for call, kind in self._transforms(_tree(self.code))
        )

    @property
    def planned_width(self) -> int:
        """The most columns that its splines ask for, known before any is built."""

        def width(node: ast.expr) -> int:
            if not isinstance(node, ast.Call):
                return 1
            if getattr(node.func, "id", "") == "te":
                return math.prod(map(width, node.args))
            given = dict(zip(("x", "df", "knots"), node.args, strict=False))
            given |= {keyword.arg or "": keyword.value for keyword in node.keywords}
            df, knots = (self._value(given[k]) if k in given else None for k in ("df", "knots"))
            return (
                int(df)
                if isinstance(df, int | np.integer) and df > 1
                else int(np.size(cast(Any, knots)))
            )

        return max((width(call) for call, _ in self._transforms(_tree(self.code))), default=1)

    @property
    def is_elementwise(self) -> bool:
        """Whether the code itself proves that each row's value depends on that row alone."""
        waiting = [_tree(self.code)]
        while waiting:
            node = waiting.pop()
            if isinstance(node, ast.Call):
                function = self._value(node.func)
                if function is BUILTINS["C"] or transforms.is_patsys(function):
                    waiting += node.args[: None if function is BUILTINS["te"] else 1]
                elif any(function is f for f in _ELEMENTWISE) or _is_plain_ufunc(function):
                    waiting += [*node.args, *(keyword.value for keyword in node.keywords)]
                else:
                    return False
            elif isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare):
                if isinstance(getattr(node, "op", None), ast.MatMult):
                    return False
                waiting += [n for n in ast.iter_child_nodes(node) if isinstance(n, ast.expr)]
            elif not (_is_column(node) or np.isscalar(self._value(node))):
                return False
        return True

    @property
    def summarizes(self) -> bool:
        """Whether it plainly takes a summary of a column, as `x - x.mean()` does."""
        tree = _tree(self.code)
        # What a transform is told beside its data, such as its knots, is remembered.
        told = [part for call, _ in self._transforms(tree) for part in call.keywords]
        remembered = {id(node) for part in told for node in ast.walk(part)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and id(node) not in remembered:
                name = getattr(node.func, "attr", None) or getattr(node.func, "id", "")
                subjects = [getattr(node.func, "value", None), *node.args[:1]]
                if name in _SUMMARIES and name not in self.scope and any(map(_is_column, subjects)):
                    return True
        return False

    def evaluate(self, columns: list[pd.Series], memory: list[dict[str, Any]]) -> Any:
        """Run the code. Stateful transforms use `memory`, and add to it what it lacks."""
        calls = iter(range(1000))

        def remembering(kind: type) -> Callable[..., Any]:
            def call(*args: Any, **kwargs: Any) -> Any:
                if self.exact:
                    args = (arithmetic.widen(args[0], not transforms.is_own(kind)), *args[1:])
                transform, k = kind(), next(calls)
                if k == len(memory):
                    memory.append(transforms.learn(transform, *args, **kwargs))
                vars(transform).update(memory[k])
                return transform.transform(*args, **kwargs)

            return call

        given = map(arithmetic.exact, columns) if self.exact else columns
        names = {f"_column_{k}": column for k, column in enumerate(given)}
        index = columns[0].index if columns else pd.RangeIndex(0)
        names["_operand"] = partial(arithmetic.operand, index=index)
        for name, value in self._functions().items():
            kind = transforms.class_of(value)
            names[name] = remembering(kind) if kind else value
        try:
            with np.errstate(all="ignore"):
                return eval(_compiled(self.code, self.exact), names)
        except Exception as error:
            reason = getattr(error, "message", None) or str(error)
            if "outermost knots" in reason:
                reason = (
                    "a value lies outside the range that the spline was fitted on. Fit with wider "
                    "lower_bound and upper_bound, or use cr(), which extrapolates"
                )
            raise ValueError(f"Cannot evaluate {self.label!r}: {reason}.") from error


Source = str | Expression  # a column's name, or code


def label_of(source: Source) -> str:
    """Return how a column or an expression is named."""
    return source if isinstance(source, str) else source.label


def variables_of(source: Source) -> tuple[str, ...]:
    """Return the columns that a column or an expression reads."""
    return (source,) if isinstance(source, str) else source.variables


def _is_column(node: Any) -> bool:
    return isinstance(node, ast.Name) and node.id.startswith("_column_")


def _is_plain_ufunc(function: Any) -> bool:
    return isinstance(function, np.ufunc) and function.signature is None


@lru_cache(maxsize=256)
def _tree(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


@lru_cache(maxsize=256)
def _compiled(code: str, exact: bool) -> Any:
    tree = ast.parse(code, mode="eval")
    if exact:
        arithmetic.guard_operands(tree)
    return compile(tree, "<formula>", "eval")
