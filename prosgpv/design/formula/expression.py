"""Python code in a formula, and its value on some rows."""

import ast
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, Literal, cast

import numpy as np
import pandas as pd
import patsy.builtins

from prosgpv.design.formula import arithmetic, lookups, transforms
from prosgpv.design.tables import precision

BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
BUILTINS |= {"np": np, "pd": pd}

_ELEMENTWISE = (patsy.builtins.I, np.where, np.clip, np.round)
_SUMMARIES = {"min", "max", "mean", "median", "sum", "std", "var", "nunique", "mode"}


@dataclass(frozen=True)
class Expression:
    """Code from a formula.

    In `code`, the column `variables[k]` is written `_column_k`, so that no name from the data is
    ever evaluated. `scope` holds what the code takes from the caller's own variables, each under
    its name, or under a part of the code such as `settings.cut`.

    `exact` tells where `arithmetic` applies. It is "formula" for the code itself. Saved results
    predict as they were fitted: those of 0.2.0 have True, for the caller's functions too, and
    those of 0.1.0 have False, for nowhere.
    """

    label: str
    code: str = field(compare=False)
    variables: tuple[str, ...] = field(compare=False)
    scope: dict[str, Any] = field(compare=False)
    exact: bool | Literal["formula"] = field(default="formula", compare=False)

    @property
    def _tree(self) -> ast.expr:
        return _parsed(self.code, tuple(self.scope))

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

    def _calculating(self) -> tuple[str, ...]:
        """Name the functions in the code that are arithmetic, such as `I`, `np.log` and `bs`."""
        calls = [node.func for node in ast.walk(self._tree) if isinstance(node, ast.Call)]
        found = []
        for call in calls:
            if not isinstance(call, ast.Name) and not isinstance(
                getattr(call, "value", 0), ast.Name
            ):
                continue
            function = self._value(call)
            passes_on = any(function is f for f in (patsy.builtins.I, np.where, np.clip))
            if passes_on or precision.is_smooth(function) or transforms.is_patsys(function):
                found.append(ast.unparse(call))
        return tuple(found)

    @property
    def is_current(self) -> bool:
        """Whether it follows today's rules, and not those of the release that saved it."""
        return self.exact == "formula"

    @property
    def is_stateful(self) -> bool:
        """Whether it calls a transform that learns from the data, such as `center` or `bs`."""
        return bool(self._transforms(self._tree))

    @property
    def learns_in_parts(self) -> bool:
        """Whether what it learns from separate rows can be merged."""
        return all(
            kind in transforms.MERGEABLE and len(self._transforms(call)) == 1
            for call, kind in self._transforms(self._tree)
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

        return max((width(call) for call, _ in self._transforms(self._tree)), default=1)

    @property
    def is_elementwise(self) -> bool:
        """Whether the code itself proves that each row's value depends on that row alone."""
        waiting = [self._tree]
        while waiting:
            node = waiting.pop()
            if isinstance(node, ast.Call):
                function = self._value(node.func)
                remembers = transforms.is_patsys(function) and isinstance(node.func, ast.Name)
                if function is BUILTINS["C"] or remembers:
                    waiting += node.args[: None if function is BUILTINS["te"] else 1]
                elif any(function is f for f in _ELEMENTWISE) or _is_plain_ufunc(function):
                    waiting += [*node.args, *(keyword.value for keyword in node.keywords)]
                else:
                    return False
            elif isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare):
                if isinstance(getattr(node, "op", None), ast.MatMult):
                    return False
                waiting += [n for n in ast.iter_child_nodes(node) if isinstance(n, ast.expr)]
            elif not (is_column(node) or np.isscalar(self._value(node))):
                return False
        return True

    @property
    def summarizes(self) -> bool:
        """Whether it plainly takes a summary of a column, as `x - x.mean()` does."""
        tree = self._tree
        # What a transform is told beside its data, such as its knots, is remembered.
        told = [part for call, _ in self._transforms(tree) for part in call.keywords]
        remembered = {id(node) for part in told for node in ast.walk(part)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and id(node) not in remembered:
                name = getattr(node.func, "attr", None) or getattr(node.func, "id", "")
                subjects = [getattr(node.func, "value", None), *node.args[:1]]
                if name in _SUMMARIES and name not in self.scope and any(map(is_column, subjects)):
                    return True
        return False

    def evaluate(self, columns: list[pd.Series], memory: list[dict[str, Any]]) -> Any:
        """Run the code. Stateful transforms use `memory`, and add to it what it lacks."""
        calls = iter(range(1000))

        def remembering(kind: type) -> Callable[..., Any]:
            def call(*args: Any, **kwargs: Any) -> Any:
                if self.exact and args:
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
        names["_own"] = arithmetic.own
        names["_doubled"] = precision.doubled
        names["_mapped"] = lookups.mapped
        narrow = any(map(precision.narrow_type, columns))
        calculating = self._calculating() if narrow else None
        for name, value in self._functions().items():
            kind = transforms.class_of(value)
            names[name] = remembering(kind) if kind else value
        try:
            with np.errstate(all="ignore"):
                return eval(_compiled(self.code, tuple(self.scope), self.exact, calculating), names)
        except Exception as error:
            reason = getattr(error, "message", None) or str(error)
            if isinstance(error, KeyError) or not reason:  # its text is only the key
                reason = repr(error)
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


def is_column(node: Any) -> bool:
    """Tell whether a node of an expression's code stands for a column."""
    return isinstance(node, ast.Name) and node.id.startswith("_column_")


def _is_plain_ufunc(function: Any) -> bool:
    return isinstance(function, np.ufunc) and function.signature is None


class _NameParts(ast.NodeTransformer):
    """Turn each part of the code that the scope holds into a name, spelt as that part is."""

    def __init__(self, scope: tuple[str, ...]):
        self.parts = {name for name in scope if not name.isidentifier()}

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.expr) and (code := ast.unparse(node)) in self.parts:
            return ast.copy_location(ast.Name(code, ast.Load()), node)
        return self.generic_visit(node)


def _parse(code: str, scope: tuple[str, ...]) -> ast.expr:
    tree, naming = ast.parse(code, mode="eval").body, _NameParts(scope)
    return naming.visit(tree) if naming.parts else tree


_parsed = lru_cache(maxsize=256)(_parse)  # for reading only


@lru_cache(maxsize=256)
def _compiled(
    code: str, scope: tuple[str, ...], exact: bool | str, calculating: tuple[str, ...] | None
) -> Any:
    tree = ast.Expression(_parse(code, scope))
    if calculating is not None:
        precision.widen_arithmetic(tree.body, calculating)
    if exact == "formula":
        arithmetic.guard_functions(tree, scope)
        lookups.guard_maps(tree)
    if exact:
        arithmetic.guard_operands(tree)
    return compile(tree, "<formula>", "eval")
