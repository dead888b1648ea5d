"""The note that a power or a product was selected without a lower-order term.

With `I(age**2)` and no `age`, the curve must turn at an age of zero. With `x:z` and no `x`, the
slope of x is zero where z is. Either model changes if the variable is measured from another origin,
which the principle of marginality forbids.
"""

import ast
from collections.abc import Iterator

import numpy as np

from prosgpv._messages import listing
from prosgpv._types import Array
from prosgpv.design.coding.layout import Layout
from prosgpv.design.formula.expression import Source, variables_of
from prosgpv.design.formula.parse import Term

# These leave a variable's degree as it is.
_LINEAR = ("I", "center", "standardize", "scale")

# A product of powers: the degree of each variable, or of each transform such as log(x).
Monomial = dict[str, float]


def lower_order_notes(layout: Layout, columns: Array) -> Iterator[str]:
    """Name the selected terms that lack a lower-order term which the formula offered."""
    formula = layout.formula
    if not (formula.has_code or formula.has_interactions):
        return
    selected = set(layout.term_of[columns].tolist())
    higher = {k: _monomial(formula.terms[k]) for k in sorted(selected)}
    higher = {k: powers for k, powers in higher.items() if sum(powers.values()) > 1}
    names = {name for k in higher for source in formula.terms[k] for name in variables_of(source)}
    offered = {
        k: _monomial(term)
        for k, term in enumerate(formula.terms if higher else ())
        if k not in selected and all(names.issuperset(variables_of(source)) for source in term)
    }
    lacking = {
        k: [j for j, lower in offered.items() if _divides(lower, powers)]
        for k, powers in higher.items()
    }
    if not any(lacking.values()):
        return
    terms = [formula.term_label(formula.terms[k]) for k, lower in lacking.items() if lower]
    absent = np.unique([j for lower in lacking.values() for j in lower])
    yield (
        f"The model has {listing(terms)} without "
        f"{listing([formula.term_label(formula.terms[j]) for j in absent])}, so it depends on "
        "where a variable's zero lies, or on a reference level. To avoid that, name the "
        "lower-order terms in keep=."
    )


def _divides(lower: Monomial, higher: Monomial) -> bool:
    return bool(lower) and lower != higher and all(d <= higher.get(x, 0) for x, d in lower.items())


def _monomial(term: Term) -> Monomial:
    found: Monomial = {}
    for source in term:
        tree = ast.parse("_column_0" if isinstance(source, str) else source.code, mode="eval").body
        for base, degree in _powers(tree):
            key = _with_names(base, source)
            found[key] = found.get(key, 0) + degree
    return found


def _powers(node: ast.expr) -> list[tuple[ast.expr, float]]:
    """Split code into the parts that it multiplies, each with its whole power."""
    match node:
        case ast.Call(func=ast.Name(id=name), args=[inner]) if name in _LINEAR:
            return _powers(inner)
        case ast.Call(func=ast.Attribute(attr="square"), args=[inner]):
            return 2 * _powers(inner)
        case ast.BinOp(inner, ast.Pow(), ast.Constant(int(power))) | ast.Call(
            ast.Attribute(attr="power"), [inner, ast.Constant(int(power))]
        ):
            return [(base, degree * power) for base, degree in _powers(inner)]
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            return _powers(left) + _powers(right)
        case ast.BinOp(left=inner, op=ast.Add() | ast.Sub() | ast.Div(), right=ast.Constant()):
            return _powers(inner)
        case ast.Constant():
            return []
    return [(node, 1)]


def _with_names(node: ast.expr, source: Source) -> str:
    code = ast.unparse(node)
    for k, name in reversed(list(enumerate(variables_of(source)))):
        code = code.replace(f"_column_{k}", repr(name))
    return code
