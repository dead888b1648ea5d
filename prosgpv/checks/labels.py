"""Warning of labels that may be misread, whatever their role and however they are stored.

A column of labels may be a predictor, the outcome, a status, a stratum, a cluster or a subject. It
may be text, bytes or categories. Each gets the same checks, on its distinct labels:

- Do some mark a missing value, as "NA" and 999 do?
- Are they numbers with a value label or two, as Stata and SPSS give "75 or older" to an age?
- Are some spelt nearly alike? That is in `similar_labels`.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from prosgpv._messages import DataWarning, listing
from prosgpv.checks import similar_labels
from prosgpv.checks.base import Needs, check
from prosgpv.design.design import Design
from prosgpv.design.formula.expression import label_of, strings_in, variables_of
from prosgpv.design.tables import label_patterns

Labels = Mapping[str, Collection[Any]]


def _text(design: Design) -> Labels:
    return {name: found for name, found in design.labels.items() if label_patterns.has_text(found)}


def _levels(design: Design) -> Labels:
    """Return the levels of each factor, unless the formula lists them, and the clusters."""
    factors = *design.layout.factors.values(), *design.sides.strata, design.parts[-1].factor
    levels: dict[str, Collection[Any]] = {
        label_of(factor.source): factor.levels
        for factor in factors
        if factor.levels and "levels=" not in getattr(factor.source, "code", "")
    }
    return levels | {
        name: design.labels[name] for name in design.spec.label_columns if name in design.labels
    }


@check("missing_label", DataWarning, Needs.DESIGN)
def _missing_markers(design: Design) -> Iterator[str]:
    formula = design.spec.formula
    for name, values in _text(design).items():
        if markers := set(label_patterns.missing_markers(values)):
            for source in (*formula.expressions, *formula.outcome, *formula.strata):
                if name in variables_of(source):
                    markers -= strings_in(source)  # a label that the formula names is meant
        if markers:
            yield (
                f"{name!r} has {listing(sorted(markers))} as a level. If that marks a missing "
                "value, replace it with NaN."
            )


@check("missing_code", DataWarning, Needs.DESIGN)
def _missing_codes(design: Design) -> Iterator[str]:
    outcome = design.spec.formula.outcome[-1]
    for name, values in _levels(design).items():
        codes = label_patterns.missing_codes(values)
        if name in variables_of(outcome):  # a code that it names, as in `status == 9`, is meant
            codes = [c for c in codes if str(c) not in re.findall(r"-?\d+", label_of(outcome))]
        if codes:
            yield (
                f"{name!r} has {listing(codes)} as a level, apart from its other values. If that "
                "is a code for a missing value, replace it with NaN."
            )


@check("similar_labels", DataWarning, Needs.DESIGN)
def _similar_labels(design: Design) -> list[str]:
    return similar_labels.cautions(design.spec, _text(design))


@check("value_label", DataWarning, Needs.DESIGN)
def _labelled_numbers(design: Design) -> Iterator[str]:
    formula = design.spec.formula
    for name, values in _text(design).items():
        if not (words := label_patterns.labels_among_numbers(values)):
            continue
        code = (*formula.expressions, *formula.outcome)
        readers = [s for s in code if not isinstance(s, str) and name in s.variables]
        unaware = [s for s in readers if s.code[:2] != "C(" and not strings_in(s)]
        if name in _levels(design) and (not readers or name in formula.sources):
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
