"""Looking up the names in one factor of a formula: columns, the caller's variables, built-ins."""

import ast
import builtins
import re
import unicodedata
from collections.abc import Mapping
from types import ModuleType
from typing import Any, cast

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from prosgpv import _habits
from prosgpv._messages import suggest
from prosgpv.design.formula import caller_variables, r_functions, transforms
from prosgpv.design.formula.dotted_names import hide_dots, show_dots
from prosgpv.design.formula.expression import BUILTINS, Expression, Source
from prosgpv.design.tables.table import Table


def caller_scope(depth: int) -> Any:
    """Capture the variables of the function `depth` calls above the one that asks."""
    return EvalEnvironment.capture(depth + 1).namespace


def read_source(code: str, table: Table, scope: Mapping[str, Any]) -> Source:
    """Resolve one factor of a formula to a column, or to code with its names looked up."""
    if code in table.position:
        return code
    try:
        return _read_code(code, table, scope)
    except (RecursionError, MemoryError):
        raise ValueError(
            f"{code[:60]!r}... is too long for Python to read. Compute it as a column first."
        ) from None


def _read_code(code: str, table: Table, scope: Mapping[str, Any]) -> Source:
    python = hide_dots(re.sub(r"\bas\s*\.\s*(factor|numeric)\s*\(", r"as_\1(", code))
    try:
        tree = ast.parse(python, mode="eval").body
    except SyntaxError:
        hint = "Powers are written **." if "^" in code else 'Quote odd names, as in Q("a b").'
        hint = _habits.WORDS["%in%"] if "%in%" in code.replace(" ", "") else hint
        raise ValueError(
            f"{code!r} in the formula is neither a column nor Python code."
            f"{suggest(code, table.names)} {hint}"
        ) from None
    resolver = _Resolver(python, table, scope)
    tree = resolver.visit(tree)
    if isinstance(tree, ast.Name) and resolver.variables:
        return resolver.variables[0]
    if isinstance(tree, ast.Name) and np.ndim(resolver.taken.get(code, 0)) != 2:
        raise table.no_such_column(code)
    kept = caller_variables.keep(tree, resolver.taken)
    return Expression(code, ast.unparse(tree), tuple(resolver.variables), kept)


class _Resolver(ast.NodeTransformer):
    """Look each name up in the data, then in the caller's scope, then among the built-ins."""

    def __init__(self, code: str, table: Table, scope: Mapping[str, Any]):
        self.code, self.label, self.table, self.scope = code, show_dots(code), table, scope
        self.lookups: list[ast.expr] = []  # the parts in which a column's values are looked up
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
            if value is not BUILTINS.get(name):
                self.taken[name] = value
            return node
        return node if name in BUILTINS or hasattr(builtins, name) else None

    def _without_module(self, function: ast.expr) -> ast.expr:
        """Read `patsy.bs` as `bs`: a transform remembers only when called by its bare name."""
        if isinstance(function, ast.Attribute) and isinstance(function.value, ast.Name):
            name, module = function.attr, self.scope.get(function.value.id)
            if isinstance(module, ModuleType) and name in BUILTINS:
                ours = BUILTINS[name]
                if getattr(module, name, None) is ours is self.scope.get(name, ours):
                    return ast.Name(name, ast.Load())
        return function

    def visit_Call(self, node: ast.Call) -> ast.AST:
        node.func = self._without_module(node.func)
        if not isinstance(node.func, ast.Name):
            if getattr(node.func, "attr", "") in ("map", "replace", "isin"):
                self.lookups += node.args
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
        elif name not in BUILTINS and not hasattr(builtins, name):
            r_functions.require_known(show_dots(name), self.label)
        _put_data_first(node, self.taken.get(name, BUILTINS.get(name)))
        contrast = node.args[1:2] + [k.value for k in node.keywords if k.arg == "contrast"]
        # There, `Sum` is patsy's contrast even if a column has that name.
        helpers = [n for n in contrast if name == "C" and getattr(n, "id", "") in BUILTINS]
        node.args = [arg if arg in helpers else self.visit(arg) for arg in node.args]
        node.keywords = [k if k.value in helpers else self.visit(k) for k in node.keywords]
        return node if name in self.taken else r_functions.translate(node, self.label)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if (dotted := show_dots(ast.unparse(node))) in self.table.position:
            return self._column(dotted)
        if isinstance(node.value, ast.Name):
            name = node.value.id
            if isinstance(self.scope.get(name, BUILTINS.get(name)), ModuleType):
                self._outside_data(node.value)
                return node
        return self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        source: Any = node.value
        source = source.value if getattr(source, "attr", "") == "loc" else source
        value = self.scope.get(getattr(source, "id", ""))
        if isinstance(value, pd.Series) and not value.index.equals(self.table.index):
            self.lookups.append(source)
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        # Python reads identifiers in NFKC form, so take the spelling from the formula itself.
        name = node.id if self.code.isascii() else ast.get_source_segment(self.code, node) or ""
        name = show_dots(name)
        if name in self.table:
            return self._column(name)
        for column in () if name.isascii() else self.table.names:
            if unicodedata.normalize("NFKC", column) == node.id:
                return self._column(column)
        value = self.scope.get(name)
        # Against the two stand-in rows of a Dask frame, a pair of knots would pass for a column.
        rows = len(self.table)
        by_row = isinstance(value, list | pd.Series | np.ndarray) and node not in self.lookups
        if by_row and np.shape(cast(Any, value)) == (rows,) != (2,):
            return self._column(self.table.add(name, value))
        if name in _habits.WORDS and name not in self.scope:
            raise ValueError(f"{name!r} in {self.label!r} is not known. {_habits.WORDS[name]}")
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


def _put_data_first(call: ast.Call, function: Any) -> None:
    """Write `bs(x=age)` as `bs(age)`. Later steps take a transform's first argument as its data."""
    if call.args or not (function is BUILTINS["C"] or transforms.is_patsys(function)):
        return
    call.args = [keyword.value for keyword in call.keywords if keyword.arg in ("x", "data")]
    call.keywords = [keyword for keyword in call.keywords if keyword.arg not in ("x", "data")]
