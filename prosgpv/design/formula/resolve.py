"""Deciding what each name in a factor stands for.

In `I(age > cut)`, each name is looked up among the data's columns, then the caller's variables,
then the built-in functions. R and patsy use that order too, but patsy looks names up only as it
runs the code. We do it beforehand, because we must know which columns a factor reads: to expand
`.`, to drop incomplete rows, to read only those columns on Dask, and to check new data.
"""

import ast
import builtins
import re
import unicodedata
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from prosgpv import _habits
from prosgpv._errors import CodingError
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
        raise CodingError(
            f"{code[:60]!r}... is too long for Python to read. Compute it as a column first."
        ) from None


def syntax_hint(code: str) -> str:
    """Return advice on the likeliest cause of a syntax error."""
    return "Powers are written **." if "^" in code else 'Quote odd names, as in Q("a b").'


def _read_code(code: str, table: Table, scope: Mapping[str, Any]) -> Source:
    python = hide_dots(re.sub(r"\bas\s*\.\s*(factor|numeric)\s*\(", r"as_\1(", code))
    try:
        tree = ast.parse(python, mode="eval").body
    except SyntaxError:
        hint = _habits.WORDS["%in%"] if "%in%" in code.replace(" ", "") else syntax_hint(code)
        raise CodingError(
            f"{code!r} in the formula is neither a column nor Python code."
            f"{suggest(code, table.names)} {hint}"
        ) from None
    resolver = _Resolver(python, table, scope)
    tree = resolver.visit(tree)
    if isinstance(tree, ast.Name):
        if resolver.variables:  # just a column, as in Q("a b")
            return resolver.variables[0]
        if (
            np.ndim(resolver.from_caller.get(code, 0)) != 2
        ):  # a matrix of the caller's can be a factor
            raise table.no_such_column(code)
    copied = caller_variables.snapshot(tree, resolver.from_caller)
    return Expression(code, ast.unparse(tree), tuple(resolver.variables), copied)


class _Resolver(ast.NodeTransformer):
    """Rewrites each column's name in a syntax tree as `_column_k`.

    It lists those columns in `variables`, and the caller's variables in use in `from_caller`.
    """

    def __init__(self, code: str, table: Table, scope: Mapping[str, Any]):
        self.code, self.label, self.table, self.scope = code, show_dots(code), table, scope
        # Nodes such as `scores` in `g.map(scores)`: not a value for each row, whatever its length.
        self.lookup_tables: list[ast.expr] = []
        self.variables: list[str] = []
        self.from_caller: dict[str, Any] = {}

    def _column(self, name: str) -> ast.Name:
        if name not in self.table:
            raise self.table.no_such_column(name)
        if name not in self.variables:
            self.variables.append(name)
        return ast.Name(f"_column_{self.variables.index(name)}", ast.Load())

    def _outside_data(self, node: ast.Name) -> ast.Name | None:
        """Return the node if it names a variable of the caller's or a built-in, or else None."""
        name = node.id
        if name in self.scope:
            value = self.scope[name]
            if value is not BUILTINS.get(name):
                self.from_caller[name] = value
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
                self.lookup_tables += node.args
            return self.generic_visit(node)
        name = node.func.id
        if name == "Q" and len(node.args) == 1:  # patsy's way to quote a column's name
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
        _put_data_first(node, self.from_caller.get(name, BUILTINS.get(name)))
        contrasts = []
        if name == "C":  # in `C(g, Sum)`, `Sum` is patsy's contrast even if a column has that name
            given = node.args[1:2] + [k.value for k in node.keywords if k.arg == "contrast"]
            contrasts = [arg for arg in given if getattr(arg, "id", "") in BUILTINS]
        node.args = [arg if arg in contrasts else self.visit(arg) for arg in node.args]
        node.keywords = [k if k.value in contrasts else self.visit(k) for k in node.keywords]
        return node if name in self.from_caller else r_functions.translate(node, self.label)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """Read `a.b` as a column of that name if there is one. In `np.log`, `np` is the module."""
        if (dotted := show_dots(ast.unparse(node))) in self.table.position:
            return self._column(dotted)
        if isinstance(node.value, ast.Name):
            name = node.value.id
            if isinstance(self.scope.get(name, BUILTINS.get(name)), ModuleType):
                self._outside_data(node.value)
                return node
        return self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        """Take `scores` in `scores[g]` for a lookup table, unless it has the data's own index."""
        source: Any = node.value
        source = source.value if getattr(source, "attr", "") == "loc" else source
        value = self.scope.get(getattr(source, "id", ""))
        if isinstance(value, pd.Series) and not value.index.equals(self.table.index):
            self.lookup_tables.append(source)
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        # Python reads identifiers in NFKC form, so take the spelling from the formula itself.
        name = node.id if self.code.isascii() else ast.get_source_segment(self.code, node) or ""
        name = show_dots(name)
        if name in self.table:
            return self._column(name)
        if not name.isascii():
            for column in self.table.names:
                if unicodedata.normalize("NFKC", column) == node.id:
                    return self._column(column)
        # A vector of the caller's with a value for each row becomes a column, so that its rows are
        # dropped along with the data's. A Dask frame is represented here by two made-up rows,
        # against which a pair of knots would pass for such a vector.
        value: Any = self.scope.get(name)
        if isinstance(value, list | pd.Series | np.ndarray) and node not in self.lookup_tables:
            nrows = len(self.table)
            if np.shape(value) == (nrows,) and nrows != 2:
                return self._column(self.table.add(name, value))
        if name in _habits.WORDS and name not in self.scope:
            raise CodingError(f"{name!r} in {self.label!r} is not known. {_habits.WORDS[name]}")
        return self._outside_data(node) or self._column(name)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise CodingError(f"In {self.label!r}, ^ is Python's exclusive or. Write powers as **.")
        return self.generic_visit(node)

    def visit_Lambda(self, node: ast.AST) -> ast.AST:
        raise CodingError(
            f"{self.label!r} has a lambda or a comprehension, which formulas cannot hold. "
            "Put it in a function, and call that."
        )

    visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_Lambda


def _put_data_first(call: ast.Call, function: Any) -> None:
    """Write `bs(x=age)` as `bs(age)`. Later steps take a transform's first argument as its data."""
    if call.args or not (function is BUILTINS["C"] or transforms.is_from_patsy(function)):
        return
    call.args = [keyword.value for keyword in call.keywords if keyword.arg in ("x", "data")]
    call.keywords = [keyword for keyword in call.keywords if keyword.arg not in ("x", "data")]
