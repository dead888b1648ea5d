"""Writing factors back out: as code for statsmodels, and as names for a table.

The results give a formula of the selected model, which must mean to plain patsy what it meant here.
So whatever we do implicitly has to be written out:

    as the user wrote it    for patsy                        for a table
    log(dose)               np.log(dose)                     log(dose)
    relevel(g, "b")         C(g, Treatment('b'))             g
    I(smoker + obese)       I(1.0 * smoker + 1.0 * obese)    smoker + obese
"""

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
from prosgpv.design.formula.expression import Expression, Source
from prosgpv.design.formula.parse import Term
from prosgpv.design.tables.table import Table
from prosgpv.families.base import Response

_SPLINES = ("bs", "cr", "cc", "te")
_BITWISE = ast.BitAnd | ast.BitOr | ast.Invert


class Writer:
    """Writes patsy code for one table. `labels` has those column labels that are not strings."""

    def __init__(self, table: Table | None = None, labels: dict[str, Any] | None = None):
        self.table, self.labels = table, labels or {}

    def quote(self, name: str) -> str:
        """Return a column's name as a formula needs it: bare, or within `Q()`."""
        can_be_bare = (
            name.isidentifier()
            and not keyword.iskeyword(name)
            and unicodedata.is_normalized("NFKC", name)  # Python would respell any other
            and name.lower() not in ("inf", "nan", "infinity")  # patsy reads these as numbers
        )
        return name if can_be_bare else f"Q({self.labels.get(name, name)!r})"

    def factor(self, factor: Factor) -> str:
        """Return a factor's code."""
        source = factor.source
        if isinstance(source, str):
            return self.quote(source)
        tree = _ForPlainPatsy(factor, self._could_overflow(factor)).visit(_tree(source))
        code = _with_names(tree, source, self.quote)
        return code if isinstance(tree, ast.Call | ast.Subscript | ast.Name) else f"I({code})"

    def _could_overflow(self, factor: Factor) -> set[str]:
        """Return the integer columns, as `_column_k`, that NumPy's arithmetic could overflow."""
        source, found = factor.source, set()
        assert isinstance(source, Expression)
        # A rough degree of the code as a polynomial: `** p` adds p - 1, and any product adds 1.
        powers = re.findall(r"\*\* (\d+)|\*|square|power|multiply", source.code)
        degree = 1 + sum(int(power or 2) - 1 for power in powers)
        for k, (name, kind) in enumerate(zip(source.variables, factor.types or (), strict=False)):
            if kind[:1] != ["number"] or kind[1] not in "iu":
                continue
            if self.table is None:  # on Dask the values are not at hand, so assume large ones
                under_64_bits, largest = False, 1e10
            else:
                series = self.table.series(name)
                under_64_bits = series.dtype.itemsize < 8
                largest = max(float(series.abs().max()), 2)
            unsigned = kind[1] == "u"  # any negative difference wraps around
            if under_64_bits or unsigned or degree * np.log2(largest) > 60:
                found.add(f"_column_{k}")
        return found

    def outcome(self, form: str, parts: list[OutcomePart], response: Response) -> str:
        """Return the outcome's code, with labels turned into 0 and 1.

        Given two labels, statsmodels would take the first as the event.
        """
        codes = [self.factor(part.factor) for part in parts]
        if form == "cbind":
            return f"np.c_[{', '.join(codes)}]"
        if form:
            return f"{form}({', '.join(codes)})"
        (part,), (code,) = parts, codes
        values = _without_wrapper(code)
        if response.event is None and response.levels is not None:  # ordered classes
            return code
        if response.levels is not None and response.levels != [0, 1]:
            other, event = response.levels
            return f"I({values}.map({{{other!r}: 0, {event!r}: 1}}).astype(float))"
        if part.is_boolean or part.factor.levels is not None:
            return f"I({values}.astype(float))"
        return code


def _without_wrapper(code: str) -> str:
    """Return the data within `C(...)` or `I(...)`, in a form on which a method can be called."""
    if code.startswith(("C(", "I(")):
        call = ast.parse(code, mode="eval").body
        if isinstance(call, ast.Call):
            data = ast.unparse(call.args[0])
            return data if data.isidentifier() else f"({data})"
    return code


def _tree(source: Expression) -> ast.expr:
    return ast.parse(source.code, mode="eval").body


def _with_names(tree: ast.AST, source: Expression, spell: Callable[[str], str]) -> str:
    """Return a tree's code, with each `_column_k` replaced by that column's name."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and (found := re.fullmatch(r"_column_(\d+)", node.id)):
            node.id = spell(source.variables[int(found[1])])
    return ast.unparse(tree)


def _called(node: ast.AST) -> str:
    """Return the name of the function that a node calls, or "" if it is not a call."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else ""


class _ForPlainPatsy(ast.NodeTransformer):
    """Rewrites code so that it needs none of our rules. Mainly, it writes `x` as `1.0 * x`.

    That is done where arithmetic takes a boolean, or an integer column that could overflow.
    """

    def __init__(self, factor: Factor, overflowing: set[str]):
        kinds = enumerate(factor.types or ())
        self.booleans = {f"_column_{k}" for k, kind in kinds if kind == ["number", "b"]}
        self.overflowing, self.levels = overflowing, factor.levels or []

    def _is_boolean(self, node: ast.expr) -> bool:
        if isinstance(node, ast.BinOp | ast.UnaryOp) and isinstance(node.op, _BITWISE):
            return self._is_boolean(node.left if isinstance(node, ast.BinOp) else node.operand)
        if _called(node).endswith(("isin", "between", "isna", "notna")):
            return True
        return isinstance(node, ast.Compare) or getattr(node, "id", "") in self.booleans

    def _as_float(self, node: ast.expr) -> ast.expr:
        if self._is_boolean(node) or getattr(node, "id", "") in self.overflowing:
            return ast.BinOp(ast.Constant(1.0), ast.Mult(), node)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, _BITWISE):
            node.left, node.right = self._as_float(node.left), self._as_float(node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        node.operand = (
            self._as_float(node.operand) if isinstance(node.op, ast.USub) else node.operand
        )
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        name = _called(node)
        is_ufunc = isinstance(getattr(np, name.removeprefix("np."), None), np.ufunc)
        is_arithmetic = is_ufunc and not re.search("logical|bitwise|invert", name)
        if is_arithmetic or name in ("center", "standardize", "scale"):
            node.args = list(map(self._as_float, node.args))
        first: Any = node.args[0] if node.args else None
        # relevel(factor(g), "b") was translated into C(C(g), ...), and one C is enough.
        if name == "C" and _called(first) == "C" and len(first.args) == 1 and not first.keywords:
            node.args[0] = first.args[0]
        # We accept R's "2" for the level 2, but patsy needs the number.
        if name == "Treatment" and isinstance(first, ast.Constant):
            numbers = [level for level in self.levels if isinstance(level, int | float)]
            by_text: dict[Any, Any] = {f"{level:g}": level for level in numbers}
            first.value = by_text.get(first.value, first.value)
        return node


def recoded_terms(terms: Sequence[Term], selected: Sequence[int], labels: set[Source]) -> set[int]:
    """Return the selected terms that patsy would code differently without the unselected ones.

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
    while _called(tree) in ("C", "I") and tree.args:
        tree = tree.args[0]
    if _called(tree) in _SPLINES:
        return f"{', '.join(source.variables)} (spline)"
    for node in ast.walk(tree):
        if _called(node).startswith("np."):
            node.func = ast.Name(node.func.attr)  # type: ignore[attr-defined]
    return re.sub(r" \*\* (?=\d)", "^", _with_names(tree, source, str))
