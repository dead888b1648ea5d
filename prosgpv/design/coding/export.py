"""Writing a factor back out: as code that plain patsy reads as we do, and as a readable name."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import patsy
from patsy.redundancy import pick_contrasts_for_term

from prosgpv.design.coding.factors import Factor
from prosgpv.design.coding.outcome import OutcomePart
from prosgpv.design.formula.expression import BUILTINS, Expression, Source
from prosgpv.design.formula.parse import Term
from prosgpv.design.tables.table import Table
from prosgpv.families.base import Response

_SPLINES = ("bs", "cr", "cc", "te")
_BITWISE = ast.BitAnd | ast.BitOr | ast.Invert


class Writer:
    """Writes code for one table. `labels` has the columns that are not named by strings."""

    def __init__(self, table: Table | None = None, labels: dict[str, Any] | None = None):
        self.table, self.labels = table, labels or {}

    def quote(self, name: str) -> str:
        """Return a column's name as a formula needs it."""
        plain = name.isidentifier() and (name.isascii() or unicodedata.is_normalized("NFKC", name))
        if plain and not keyword.iskeyword(name) and name.lower() not in ("inf", "nan", "infinity"):
            return name
        return f"Q({self.labels.get(name, name)!r})"

    def factor(self, factor: Factor) -> str:
        """Return a factor's code."""
        source = factor.source
        if isinstance(source, str):
            return self.quote(source)
        tree = _Explicit(factor, self._could_wrap(factor)).visit(_tree(source))
        code = _with_names(tree, source, self.quote)
        return code if isinstance(tree, ast.Call | ast.Subscript | ast.Name) else f"I({code})"

    def _could_wrap(self, factor: Factor) -> set[str]:
        """Return the integer columns whose own arithmetic could overflow in this code."""
        source, found = factor.source, set()
        assert isinstance(source, Expression)
        powers = re.findall(r"\*\* (\d+)|\*|square|power|multiply", source.code)
        degree = 1 + sum(int(power or 2) - 1 for power in powers)
        for k, (name, kind) in enumerate(zip(source.variables, factor.types or (), strict=False)):
            if kind[:1] == ["number"] and kind[1] in "iu":
                series = None if self.table is None else self.table.series(name)
                narrow = series is not None and series.dtype.itemsize < 8
                size = 1e10 if series is None else max(float(series.abs().max()), 2)
                if narrow or kind[1] == "u" or degree * np.log2(size) > 60:
                    found.add(f"_column_{k}")
        return found

    def outcome(self, form: str, parts: list[OutcomePart], response: Response) -> str:
        """Return an outcome as numbers: statsmodels would take the first of two labels as event."""
        codes = [self.factor(part.factor) for part in parts]
        if form:
            return (
                f"np.c_[{', '.join(codes)}]" if form == "cbind" else f"{form}({', '.join(codes)})"
            )
        part, (code,) = parts[0], codes
        data = ast.parse(code, mode="eval").body if code.startswith(("C(", "I(")) else None
        inner = ast.unparse(data.args[0]) if isinstance(data, ast.Call) else code
        inner = inner if inner.isidentifier() or inner is code else f"({inner})"
        classes = response.other, response.event
        if response.event is not None and classes != (0, 1):
            return f"I({inner}.map({{{classes[0]!r}: 0, {classes[1]!r}: 1}}).astype(float))"
        if part.boolean or part.factor.levels is not None:
            return f"I({inner}.astype(float))"
        return code


def _tree(source: Expression) -> ast.expr:
    return ast.parse(source.code, mode="eval").body


def _with_names(tree: ast.AST, source: Expression, spell: Callable[[str], str]) -> str:
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and (found := re.fullmatch(r"_column_(\d+)", node.id)):
            node.id = spell(source.variables[int(found[1])])
    return ast.unparse(tree)


def _called(node: ast.AST) -> str:
    return ast.unparse(node.func) if isinstance(node, ast.Call) else ""


class _Explicit(ast.NodeTransformer):
    """Spell out what our evaluation does by itself."""

    def __init__(self, factor: Factor, wrapping: set[str]):
        kinds = enumerate(factor.types or ())
        self.booleans = {f"_column_{k}" for k, kind in kinds if kind == ["number", "b"]}
        self.wrapping, self.levels = wrapping, factor.levels or []

    def _is_boolean(self, node: ast.expr) -> bool:
        if isinstance(node, ast.BinOp | ast.UnaryOp) and isinstance(node.op, _BITWISE):
            return self._is_boolean(node.left if isinstance(node, ast.BinOp) else node.operand)
        if _called(node).endswith(("isin", "between", "isna", "notna")):
            return True
        return isinstance(node, ast.Compare) or getattr(node, "id", "") in self.booleans

    def _number(self, node: ast.expr) -> ast.expr:
        if self._is_boolean(node) or getattr(node, "id", "") in self.wrapping:
            return ast.BinOp(ast.Constant(1.0), ast.Mult(), node)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, _BITWISE):
            node.left, node.right = self._number(node.left), self._number(node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        node.operand = self._number(node.operand) if isinstance(node.op, ast.USub) else node.operand
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        name = _called(node)
        ufunc = isinstance(getattr(np, name.removeprefix("np."), None), np.ufunc)
        if name in ("center", "standardize", "scale") or (
            ufunc and not re.search("logical|bitwise|invert", name)
        ):
            node.args = list(map(self._number, node.args))
        if name == "C" and node.args and _called(inner := node.args[0]) == "C":
            node.args[0] = inner.args[0] if len(inner.args) == 1 and not inner.keywords else inner  # type: ignore[attr-defined]
        if name == "Treatment" and node.args and isinstance(given := node.args[0], ast.Constant):
            spelt = {f"{level:g}": level for level in self.levels if isinstance(level, int | float)}
            given.value = spelt.get(given.value, given.value)  # type: ignore[arg-type]
        return node


def recoded_terms(terms: Sequence[Term], selected: Sequence[int], labels: set[Source]) -> set[int]:
    """Return the selected terms that patsy codes otherwise once the other terms are gone.

    Without `x`, for example, `x:g` gets a slope for every level. `labels` holds the categorical
    factors. A term's coding depends only on the earlier terms with the same numeric factors.
    """
    crossed = [k for k in selected if len(terms[k]) > 1 and not labels.isdisjoint(terms[k])]
    numeric_parts = {frozenset(terms[k]) - labels for k in crossed}

    def codings(which: Iterable[int]) -> dict[int, Any]:
        spanned: dict[frozenset[Source], set[Any]] = {part: set() for part in numeric_parts}
        found = {}
        for k, term in [(-1, ()), *((k, terms[k]) for k in which)]:  # the intercept comes first
            if (numeric := frozenset(term) - labels) in spanned:
                found[k] = pick_contrasts_for_term(patsy.Term(term), numeric, spanned[numeric])
        return found

    if not crossed:
        return set()
    before, after = codings(range(len(terms))), codings(selected)
    return {k for k in crossed if before[k] != after[k]}


def readable(source: Source) -> str:
    """Return a name for a paper: `g` for `C(g, Sum)`, `log(x)` for `np.log(x)`."""
    if isinstance(source, str):
        return source
    tree: Any = _tree(source)
    while _called(tree) in ("C", "I") and _called(tree) in BUILTINS and tree.args:
        tree = tree.args[0]
    if _called(tree) in _SPLINES:
        return f"{', '.join(source.variables)} (spline)"
    for node in ast.walk(tree):
        if _called(node).startswith("np."):
            node.func = ast.Name(node.func.attr)  # type: ignore[attr-defined]
    return re.sub(r" \*\* (?=\d)", "^", _with_names(tree, source, str))
