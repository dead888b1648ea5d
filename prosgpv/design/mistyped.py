"""Warning of labels such as "dead" and "Dead ", in every column of labels that a fit reads."""

import ast
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._messages import listing
from prosgpv.design import text
from prosgpv.design.evaluation import evaluate
from prosgpv.design.expression import Expression, Source, variables_of
from prosgpv.design.spec import Spec
from prosgpv.design.table import Table


def doubts(spec: Spec, labels: Mapping[str, Collection[Any]]) -> list[str]:
    """Return a warning for each column whose `labels` are alike, and that the fit tells apart."""
    formula, found = spec.formula, []
    for name, values in labels.items():
        if not (groups := text.alike(values)):
            continue
        sources = (
            *formula.sources,
            *formula.outcome,
            *formula.offsets,
            *formula.strata,
            *spec.roles.values(),
        )
        readers = [source for source in sources if name in variables_of(source)]
        parted = (group for s in readers for group in _told_apart(s, name, groups, values))
        if group := next(parted, None):
            found.append(
                f"{name!r} has levels that differ only in case, spacing or encoding: "
                f"{listing(group)}. If they are one level, clean it with "
                ".str.normalize('NFKC').str.strip().str.lower()."
            )
    return found


def _told_apart(
    source: Source, name: str, groups: list[list[str]], labels: Collection[Any]
) -> Iterator[list[str]]:
    """Yield the groups of spellings to which a source gives different values.

    `g == "a"` tells "a" from "A". `g.str.lower()` does not, and `C(g, levels=["a", "A"])` is meant
    to. Whatever cannot be tried on the labels alone is taken to tell them apart.
    """
    if isinstance(source, str):
        yield from groups
        return
    if "levels=" in source.code:
        return
    spellings = sorted(label for label in labels if isinstance(label, str))
    row_of = {label: row for row, label in enumerate(spellings)}
    table = Table(pd.DataFrame({name: pd.Series(spellings, dtype=object)}))
    for part in _parts_that_read_only(source, name):
        try:
            values = np.asarray(evaluate(part, table, None, [])[0])
        except ValueError:
            yield from groups
            return
        for group in groups:
            own = values[[row_of[label] for label in group]]
            if (own != own[0]).any():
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
