"""The option `labels=` of the table and the forest plot: the names that readers see."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from prosgpv._messages import suggest, warn
from prosgpv.design.coding.export import readable
from prosgpv.design.coding.factors import Factor
from prosgpv.design.formula.expression import Source, label_of, variables_of
from prosgpv.record.record import FitRecord
from prosgpv.record.terms import TIMES, SelectedTerm, in_full


class Labels:
    """Names for variables, for whole terms such as "log(x)", and for levels such as "g[T.b]"."""

    def __init__(self, given: Any = None):
        if not isinstance(given, Mapping | pd.Series | None):
            raise TypeError(f"labels must be a dict, as {{'bp': 'Blood pressure'}}, not {given!r}.")
        self.given: dict[str, str] = {} if given is None else {str(k): v for k, v in given.items()}
        self._asked: set[str] = set()

    def first(self, *names: str, default: str | None = None) -> str:
        """Return the label of the first name that has one, or else the default or the last name."""
        self._asked.update(names)
        for name in filter(self.given.__contains__, names):
            found = self.given[name]
            if pd.isna(found) is True or not str(found).strip():  # a codebook can hold blanks
                continue
            if not isinstance(found, str):
                raise TypeError(
                    f"labels[{name!r}] must be text, not {found!r}. To name a level, use its "
                    f"column, as in {{'{name}[T.level]': 'Its name'}}."
                )
            return found
        return names[-1] if default is None else default

    def within(self, text: str, variables: Iterable[str]) -> str:
        """Relabel the variables in a text, such as "log(x)"."""
        if not (names := sorted(filter(None, variables), key=len, reverse=True)):
            return text
        pattern = rf"(?<![\w.'\"])({'|'.join(map(re.escape, names))})(?![\w(])"
        return re.sub(pattern, lambda found: self.first(found[0]), text)

    def factor(self, source: Source) -> str:
        """Return the name of a factor of the formula."""
        text = readable(source)
        return self.first(label_of(source), text, default=self.within(text, variables_of(source)))

    def level(self, factor: Factor, level: Any, default: str) -> str:
        """Return the name of a factor's level, which is labelled as its column is named."""
        names = label_of(factor.source), readable(factor.source)
        return self.first(*(f"{name}[T.{in_full(level)}]" for name in names), default=default)

    def outcome(self, record: FitRecord) -> str:
        """Name the outcome for a title: by its event, if it has one."""
        name = (record.event or record.outcome_name).removesuffix(" is True")
        name = re.sub(r"^cbind\((\w+),.*", r"\1", name)
        name = re.sub(r"^I\((.*)\)$", r"\1", name).replace(" == ", " = ")
        parts = record.outcome_reader.parts if record.outcome_reader else []
        variables = [one for part in parts for one in variables_of(part.factor.source)]
        if (shown := self.within(name, variables)) != name:  # a label names the event itself
            shown = shown.removesuffix(" = 1")
        return self.first(record.outcome_name, name, default=shown)

    def relabelled(self, record: FitRecord) -> FitRecord:
        """Return the record with its terms' names and levels relabelled."""
        if not self.given:
            return record
        return replace(record, terms=[self._term(record, term) for term in record.terms])

    def _term(self, record: FitRecord, term: SelectedTerm) -> SelectedTerm:
        factors = [record.recipe.factors[label] for label, _ in record.product_of(term.columns[0])]
        usual = TIMES.join(self.factor(factor.source) for factor in factors)
        # A column's words are one for each factor that has levels or a basis.
        worded = [factor for factor in factors if factor.levels or factor.width > 1]
        parts = []
        for column, part in zip(record.names_of(term.columns), term.parts, strict=True):
            if part and len(words := part.split(TIMES)) == len(worded):
                part = TIMES.join(map(self.level, worded, words, words))
            parts.append(part and self.first(column, default=part))
        levels = term.levels and [self.level(factors[0], level, level) for level in term.levels]
        name = self.first(term.label, term.name, default=usual)
        return replace(term, name=name, parts=parts, levels=levels)

    def warn_of_mistakes(self, record: FitRecord) -> None:
        """Warn of a name that is shown unlabelled, though one much like it has a label.

        Any other unused label is fine, since a codebook lists more than a model selects.
        """
        if not self.given:
            return
        offered = {
            word for column in record.names for word in (column, *re.findall(r"\w+", column))
        }
        unlabelled = sorted(self._asked - self.given.keys())
        for name in self.given.keys() - self._asked - offered:
            if hint := suggest(name, unlabelled):
                warn(f"labels has {name!r}, which is not in this model.{hint}")
