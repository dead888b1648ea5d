"""Warning of labels such as "dead" and "Dead ", in every column of labels that a model reads.

R and patsy silently take them for two levels, and `I(status == "dead")` silently counts the second
as alive. So we look for two things: labels that differ from each other only in case, spacing,
punctuation or encoding, and labels that differ in that way from a string in the formula. There is
no warning if the formula gives both spellings the same value, as `status.str.lower()` does.

An outcome has few labels, and one decides the event. So there a slip of one letter counts too.
"""

import ast
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._errors import CodingError
from prosgpv._messages import edit_distance, listing
from prosgpv.design.coding.evaluation import evaluate
from prosgpv.design.formula.expression import Expression, Source, strings_in, variables_of
from prosgpv.design.spec import ModelSpec
from prosgpv.design.tables import columns, text_checks
from prosgpv.design.tables.table import Table

# Shorter words, and those with a capital or a digit at the end, differ by one letter on purpose.
_WORD = re.compile(r"[A-Za-z][a-z]{4,}")
_MOST_WORDS = 50


def cautions(spec: ModelSpec, labels: Mapping[str, Collection[Any]]) -> list[str]:
    """Return at most one warning for each column, given the distinct `labels` of each."""
    if not labels:
        return []
    formula, found = spec.formula, []
    others = (*formula.outcome, *formula.offsets, *formula.strata, *spec.roles.values())
    code = [s for s in (*formula.expressions, *others) if isinstance(s, Expression)]
    for name, values in labels.items():
        group = None
        if groups := text_checks.similar_groups(values):
            readers = [s for s in (*formula.sources, *others) if name in variables_of(s)]
            told_apart = (g for s in readers for g in _told_apart(s, name, groups, values))
            group = next(told_apart, None)
        own = [_alike_warning(name, group)] if group else _near_misses(code, name, values)
        if not own and name in variables_of(formula.outcome[-1]):
            own = _slips(formula.outcome[-1], name, values)
        found += own
    return found


def cautions_for_new_rows(sources: Iterable[Source], table: Table) -> list[str]:
    """Return a warning for each column with a label that nearly matches a string in the code."""
    code = [s for s in sources if isinstance(s, Expression) and strings_in(s)]
    found = []
    for name in dict.fromkeys(name for source in code for name in source.variables):
        if name in table and columns.kind_of(table.series(name)) in ("text", "category"):
            found += _near_misses(code, name, table.coded(name).distinct)
    return found


def _alike_warning(name: str, group: list[Any]) -> str:
    if not all(isinstance(label, str) for label in group):
        return (
            f"{name!r} holds the same label as a number and as text: {listing(group)}. These count "
            "as different. If they are one, give the column one type, as with pd.to_numeric."
        )
    if len({text_checks.canonical(label, stray="") for label in group}) > 1:
        return (
            f"{name!r} has levels that differ only in punctuation: {listing(group)}. If they are "
            "one level, spell them alike."
        )
    return (
        f"{name!r} has levels that differ only in case, spacing or encoding: "
        f"{listing(group)}. If they are one level, clean it with "
        ".str.normalize('NFKC').str.strip().str.lower()."
    )


def _slips(source: Source, name: str, labels: Collection[Any]) -> list[str]:
    """Warn of two words that are one typing error apart, as "relapse" and "relpase" are."""
    words = sorted(label for label in labels if _WORD.fullmatch(str(label)))
    if len(words) > _MOST_WORDS or len(labels) < 3:  # two labels are the outcome's two classes
        return []
    pairs = [[a, b] for a, b in combinations(words, 2) if a[0] == b[0]]
    pairs = [[a, b] for a, b in pairs if edit_distance(a, b, substitution=1) == 1]
    named = strings_in(source)
    pairs = [pair for pair in pairs if not named.issuperset(pair)]
    if not (pairs and (pair := next(_told_apart(source, name, pairs, labels), None))):
        return []
    return [
        f"{name!r} has levels that differ only in one letter: {listing(pair)}. If they are one "
        "level, spell them alike."
    ]


def _near_misses(code: list[Expression], name: str, labels: Collection[Any]) -> list[str]:
    """Warn of the first label that the code does not name, though it names one just like it."""
    if not any(isinstance(label, str) for label in labels):
        return []
    for source in code:
        if name not in source.variables or not (strings := strings_in(source)):
            continue
        written = {text_checks.canonical(string): string for string in sorted(strings)}
        unnamed = sorted((label for label in labels if label not in strings), key=str)
        pairs = []  # each a string of the code's, and a label like it
        for label in unnamed:
            if (key := text_checks.canonical(label)) in written:
                pairs.append([written[key], label])
        tried = {*labels, *(string for string, _ in pairs)}
        if pairs and (pair := next(_told_apart(source, name, pairs, tried), None)):
            return [
                f"{name!r} has the label {pair[1]!r}, which does not match the {pair[0]!r} in "
                f"{source.label!r}, so its rows count as another group. If they are the same, "
                "spell them alike."
            ]
    return []


def _told_apart(
    source: Source, name: str, groups: list[list[Any]], labels: Collection[Any]
) -> Iterator[list[Any]]:
    """Yield the groups of spellings to which a source gives different values.

    `g == "a"` tells "a" from "A". `g.str.lower()` does not, and `C(g, levels=["a", "A"])` is meant
    to. Whatever cannot be tried on the labels alone is taken to tell them apart.
    """
    if isinstance(source, str):
        yield from groups
        return
    if "levels=" in source.code:
        return
    spellings = sorted(labels, key=str)
    row_of = {label: row for row, label in enumerate(spellings)}
    table = Table(pd.DataFrame({name: pd.Series(spellings, dtype=object)}))
    for part in _parts_that_read_only(source, name):
        try:
            values = np.asarray(evaluate(part, table, None, [])[0])
        except CodingError:
            yield from groups
            return
        for group in groups:
            results = values[[row_of[label] for label in group]]
            if (results != results[0]).any():
                yield group


def _parts_that_read_only(source: Expression, name: str) -> Iterator[Expression]:
    """Yield the largest parts of the code that read this column and no other."""
    column = f"_column_{source.variables.index(name)}"
    waiting: list[ast.AST] = [ast.parse(source.code, mode="eval").body]
    while waiting:
        node = waiting.pop()
        code = ast.unparse(node)
        if isinstance(node, ast.expr) and set(re.findall(r"_column_\d+", code)) == {column}:
            yield replace(source, code=code.replace(column, "_column_0"), variables=(name,))
        else:
            waiting += ast.iter_child_nodes(node)
