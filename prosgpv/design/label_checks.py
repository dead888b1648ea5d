"""Warning of labels that may be misread, whatever their role and however they are stored.

A column of labels may be a predictor, the outcome, a status, a stratum, a cluster or a subject. It
may be text, bytes or categories. Each gets the same checks, on its distinct labels:

- Do some mark a missing value, as "NA" and 999 do?
- Are they numbers with a value label or two, as Stata and SPSS give "75 or older" to an age?
- Are some spelt nearly alike? That is in `similar_labels`.

The outcome's order is checked too, since it decides the event and the ranks of classes.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from prosgpv._messages import listing
from prosgpv.design import similar_labels
from prosgpv.design.coding.factors import Factor
from prosgpv.design.coding.outcome import OutcomePart
from prosgpv.design.formula.expression import label_of, strings_in, variables_of
from prosgpv.design.spec import ModelSpec
from prosgpv.design.tables import label_patterns
from prosgpv.design.tables.table import Table
from prosgpv.families.base import Family, Response
from prosgpv.families.survival import sounds_like_event

Labels = Mapping[str, Collection[Any]]


def cautions(
    spec: ModelSpec,
    table: Table,
    labels: Labels,
    factors: Collection[Factor],
    outcome: OutcomePart,
    response: Response,
) -> list[str]:
    """Check the distinct `labels` of each column, the `factors` and the outcome's last part."""
    in_use = set(spec.variables)
    labels = {name: values for name, values in labels.items() if name in in_use}
    text = {name: values for name, values in labels.items() if label_patterns.has_text(values)}
    # The levels of each factor, unless the formula lists them, and the clusters and subjects.
    levels: dict[str, Collection[Any]] = {
        label_of(factor.source): factor.levels
        for factor in (*factors, outcome.factor)
        if factor.levels and "levels=" not in getattr(factor.source, "code", "")
    }
    levels |= {name: labels[name] for name in spec.label_columns if name in labels}
    return [
        *_missing_markers(spec, text),
        *_missing_codes(spec, levels),
        *_labelled_numbers(spec, text, levels),
        *similar_labels.cautions(spec, text),
        *_doubtful_event(outcome, response, spec.family, table),
        *_nobody_censored(outcome, spec.family),
        *_ranked_as_text(outcome, response.levels if spec.family.kind.ordered_classes else None),
    ]


def _missing_markers(spec: ModelSpec, text: Labels) -> Iterator[str]:
    formula = spec.formula
    for name, values in text.items():
        if markers := set(label_patterns.missing_markers(values)):
            for source in (*formula.expressions, *formula.outcome, *formula.strata):
                if name in variables_of(source):
                    markers -= strings_in(source)  # a label that the formula names is meant
        if markers:
            yield (
                f"{name!r} has {listing(sorted(markers))} as a level. If that marks a missing "
                "value, replace it with NaN."
            )


def _missing_codes(spec: ModelSpec, levels: Labels) -> Iterator[str]:
    named = re.findall(r"-?\d+", label_of(spec.formula.outcome[-1]))  # as in `status == 9`
    for name, values in levels.items():
        codes = label_patterns.missing_codes(values)
        if name in variables_of(spec.formula.outcome[-1]):
            codes = [code for code in codes if str(code) not in named]
        if codes:
            yield (
                f"{name!r} has {listing(codes)} as a level, apart from its other values. If that "
                "is a code for a missing value, replace it with NaN."
            )


def _labelled_numbers(spec: ModelSpec, text: Labels, levels: Labels) -> Iterator[str]:
    code = (*spec.formula.expressions, *spec.formula.outcome)
    for name, values in text.items():
        if not (words := label_patterns.labels_among_numbers(values)):
            continue
        readers = [s for s in code if not isinstance(s, str) and name in s.variables]
        unaware = [s for s in readers if s.code[:2] != "C(" and not strings_in(s)]
        if name in levels and (not readers or name in spec.formula.sources):
            effect = f"each of its {len(values):,} values is taken for a level"
        elif unaware and not all(isinstance(label, str) for label in values):
            effect = f"those rows equal no number in {unaware[0].label!r}"
        else:
            continue
        yield (
            f"{name!r} holds numbers and also {listing(words, 5)}, so {effect}. If that is a value "
            "label, read the file with convert_categoricals=False. If it marks a missing value, "
            "replace it with NaN."
        )


def _nobody_censored(part: OutcomePart, family: Family) -> Iterator[str]:
    """Warn of a comparison that makes every row an event, as `status != 2` does of labels."""
    is_code = not isinstance(part.factor.source, str)
    if family.kind.is_survival and is_code and part.factor.levels == [True]:
        yield (
            f"The status {label_of(part.factor.source)!r} is True in every row, so no time is "
            "censored. Check that it names the column's own values, which may be labels."
        )


def _doubtful_event(
    part: OutcomePart, response: Response, family: Family, table: Table
) -> Iterator[str]:
    """Warn if the event is the second of two categories, and their labels speak against that.

    Stata and SPSS order value labels by their codes, so 1 = Dead, 2 = Alive makes Alive the event.
    Either class of a binary outcome gives a valid model. But censoring taken for the event does
    not, so a status is doubted unless its labels confirm the order.
    """
    name, levels = part.plain_variable, part.factor.levels or []
    if not (name and part.order_is_stated and len(levels) == 2 and label_patterns.has_text(levels)):
        return
    if response.event is None or response.event_is_named:
        return
    is_status = family.kind.is_survival
    first, second = map(sounds_like_event, levels)
    is_reversed = second < first and table.may_have_value_labels(name)
    if second <= first if is_status else is_reversed:
        code = f"{'Surv(time, ' if is_status else 'I('}{name} == {levels[0]!r})"
        yield (
            f"The event is taken to be {name} = {levels[1]!r}, the second of its categories, and "
            f"not {levels[0]!r}. Value labels from Stata or SPSS come in the order of their codes. "
            f"Name the event in the formula, as in {code}."
        )


def _ranked_as_text(part: OutcomePart, classes: Sequence[Any] | None) -> Iterator[str]:
    if classes and part.plain_variable and label_patterns.is_in_text_order(classes):
        yield (
            f"The classes of {part.plain_variable!r} are ranked in alphabetical order, and not by "
            f"their numbers: {listing(classes)}. Convert it with pd.to_numeric, or list them from "
            "the lowest in pd.Categorical(y, [...], ordered=True)."
        )
