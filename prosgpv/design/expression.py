"""Python code in a formula: which columns and functions it uses, and its value on some rows."""

import ast
import builtins
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from patsy import EvalEnvironment

from prosgpv._messages import suggest
from prosgpv.design.table import Table

_BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_BUILTINS |= {"np": np, "pd": pd}
_FROM_R = {
    "offset": "Pass the offset as an option: offset='column'.",
    "cluster": "Use cov_type='cluster', cov_kwds={'groups': 'column'}.",
    "strata": "Stratified models are not supported; keep= can hold the factor in the model.",
    "factor": "A factor is written C(x).",
    "poly": "Write the powers out, as in x + I(x**2), or use bs(x, df=3).",
    "ns": "A natural spline is written cr(x, df=4, constraints='center').",
    **{name: f"Write np.{name}." for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")},
}


@dataclass(frozen=True)
class Expression:
    """Code from a formula.

    In `code`, the column `variables[k]` is written `_column_k`, so that no name from the data is
    ever evaluated. `scope` holds what the code takes from the caller's own variables.
    """

    label: str
    code: str = field(compare=False)
    variables: tuple[str, ...] = field(compare=False)
    scope: dict[str, Any] = field(compare=False)

    def _functions(self) -> dict[str, Any]:
        return {name: value for name, value in _BUILTINS.items() if name in self.code} | self.scope

    @property
    def is_stateful(self) -> bool:
        """Whether it calls a transform that learns from the data, such as `center` or `bs`."""
        used = compile(self.code, "<formula>", "eval").co_names
        return any(_transform_class(self._functions().get(name)) for name in used)

    def evaluate(self, columns: list[pd.Series], memory: list[dict[str, Any]]) -> Any:
        """Run the code. Stateful transforms use `memory`, and add to it what it lacks."""
        calls = iter(range(1000))

        def remembering(transform_class: type) -> Callable[..., Any]:
            def call(*args: Any, **kwargs: Any) -> Any:
                transform, k = transform_class(), next(calls)
                if k == len(memory):
                    transform.memorize_chunk(*args, **kwargs)
                    transform.memorize_finish()
                    memory.append(dict(vars(transform)))
                vars(transform).update(memory[k])
                return transform.transform(*args, **kwargs)

            return call

        names = {f"_column_{k}": column for k, column in enumerate(columns)}
        for name, value in self._functions().items():
            transform_class = _transform_class(value)
            names[name] = remembering(transform_class) if transform_class else value
        try:
            with np.errstate(all="ignore"):
                return EvalEnvironment([names]).eval(self.code, "<formula>")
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


def _transform_class(value: Any) -> type | None:
    return getattr(value, "__patsy_stateful_transform__", None) if callable(value) else None


def caller_scope(depth: int) -> Any:
    """Capture the variables of the function `depth` calls above the one that asks."""
    return EvalEnvironment.capture(depth + 1).namespace


def read_source(code: str, table: Table, scope: Mapping[str, Any]) -> Source:
    """Resolve one factor of a formula to a column, or to code with its names looked up."""
    if code in table.position:
        return code
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError:
        hint = "Powers are written **." if "^" in code else 'Quote odd names, as in Q("a b").'
        raise ValueError(
            f"{code!r} in the formula is neither a column nor Python code."
            f"{suggest(code, table.names)} {hint}"
        ) from None
    resolver = _Resolver(code, table, scope)
    tree = resolver.visit(tree)
    if isinstance(tree, ast.Name) and resolver.variables:
        return resolver.variables[0]
    if isinstance(tree, ast.Name) and np.ndim(resolver.taken.get(code, 0)) != 2:
        raise table.no_such_column(code)
    return Expression(code, ast.unparse(tree), tuple(resolver.variables), resolver.taken)


class _Resolver(ast.NodeTransformer):
    """Look each name up in the data, then in the caller's scope, then among the built-ins."""

    def __init__(self, label: str, table: Table, scope: Mapping[str, Any]):
        self.label, self.table, self.scope = label, table, scope
        self.variables: list[str] = []
        self.taken: dict[str, Any] = {}

    def _column(self, name: str) -> ast.Name:
        if name not in self.table:
            raise self.table.no_such_column(name)
        if name not in self.variables:
            self.variables.append(name)
        return ast.Name(f"_column_{self.variables.index(name)}", ast.Load())

    def _outside_data(self, node: ast.Name) -> ast.Name | None:
        name = node.id
        if name in self.scope:
            value = self.scope[name]
            value = value.copy() if type(value) in (list, dict, set, np.ndarray) else value
            if value is not _BUILTINS.get(name):
                self.taken[name] = value
            return node
        return node if name in _BUILTINS or hasattr(builtins, name) else None

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        name = node.func.id
        if name == "Q" and len(node.args) == 1:
            (quoted,) = node.args
            if isinstance(quoted, ast.Constant):
                return self._column(str(quoted.value))
            if isinstance(quoted, ast.Name) and quoted.id in self.scope:
                return self._column(str(self.scope[quoted.id]))
        # A notebook's own `C = 1.0` must not hide patsy's C().
        if callable(self.scope.get(name)):
            self._outside_data(node.func)
        elif name not in _BUILTINS and not hasattr(builtins, name):
            hint = _FROM_R.get(name, "Define or import it before the call.")
            raise ValueError(f"The function {name!r} in {self.label!r} is not known. {hint}")
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if ast.unparse(node) in self.table.position:
            return self._column(ast.unparse(node))
        if isinstance(node.value, ast.Name):
            name = node.value.id
            if isinstance(self.scope.get(name, _BUILTINS.get(name)), ModuleType):
                self._outside_data(node.value)
                return node
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        # Python reads identifiers in NFKC form, so take the spelling from the formula itself.
        name = ast.get_source_segment(self.label, node) or node.id
        if name in self.table:
            return self._column(name)
        for column in () if name.isascii() else self.table.names:
            if unicodedata.normalize("NFKC", column) == node.id:
                return self._column(column)
        value = self.scope.get(name)
        # Against the two stand-in rows of a Dask frame, a pair of knots would pass for a column.
        rows = len(self.table)
        if isinstance(value, list | pd.Series | np.ndarray) and np.shape(value) == (rows,) != (2,):
            return self._column(self.table.add(name, value))
        return self._outside_data(node) or self._column(name)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise ValueError(f"In {self.label!r}, ^ is Python's exclusive or. Write powers as **.")
        return self.generic_visit(node)

    def visit_Lambda(self, node: ast.AST) -> ast.AST:
        raise ValueError(
            f"{self.label!r} has a lambda or a comprehension, which formulas cannot hold. "
            "Put it in a function, and call that."
        )

    visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_Lambda
