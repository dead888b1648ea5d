"""The words for a fit with a treatment: why each control is there, and what adjusting cannot do."""

from collections.abc import Iterator
from itertools import permutations

from prosgpv._messages import listing
from prosgpv.record.made_up_rows import variables_in
from prosgpv.record.record import FitRecord
from prosgpv.record.terms import SelectedTerm

_REASONS = {
    (True, True): "chosen for the outcome and the treatment",
    (True, False): "chosen for the outcome",
    (False, True): "chosen for the treatment",
}
_MOST_NAMED = 20  # controls in a footnote


def why_chosen(record: FitRecord) -> list[str]:
    """Say of each control why it is in the model."""
    found = record.adjustment
    assert found is not None
    forced = "kept (forced)" if record.method.stage == 2 else "kept (stage=1 takes all)"
    pairs = zip(found.predicts_outcome.tolist(), found.predicts_treatment.tolist(), strict=True)
    return [_REASONS.get(pair, forced) for pair in pairs]


def notes_on_adjustment(record: FitRecord, hidden: int) -> Iterator[str]:
    """Yield the summary's notes. `hidden` controls are not shown in their table."""
    found = record.adjustment
    assert found is not None
    if found.controls:
        yield (
            "The controls were chosen by double selection, so the treatment's interval allows for "
            "that choice. Their own coefficients are not effects, and are not shown."
        )
    else:
        yield "Double selection chose no control, so the two estimates are the same."
    if hidden:
        yield f"On a screen, the table leaves out {hidden:,} controls. `controls` has them all."
    yield (
        "The adjusted estimate is causal only if every confounder is in the formula, and no "
        "control is a consequence of the treatment or of the outcome."
    )
    if shared := list(_shared_variables(record)):
        yield from shared
    elif record.fitted_family.ratio and not record.sides.absorbed:
        yield "For the effect as a difference, such as in risk, use average_effect()."


def _shared_variables(record: FitRecord) -> Iterator[str]:
    """Say where no one coefficient is the treatment's effect, as with `d * x` or `d + I(d**2)`."""

    def variables(term: SelectedTerm) -> frozenset[str]:
        return frozenset(variables_in(record.recipe, record.product_of(term.columns[0])))

    used = list(map(variables, record.reported_terms))
    crossed = sorted({name for a, b in permutations(set(used), 2) if a < b for name in b - a})
    if crossed:
        yield (
            f"The treatment interacts with {listing(crossed)}, so its main effect holds only at "
            "zero or at a reference level. For its effect over all the rows, use average_effect()."
        )
        alone = set(map(variables, record.terms))
        if lacking := [name for name in crossed if frozenset([name]) not in alone]:
            yield (
                f"The model has no term for {listing(lacking)} alone, whose own effect therefore "
                "passes for a part of the treatment's. Add one, unless you know it to be zero."
            )
    elif len(set(used)) < len(used):
        yield (
            "The treatment is in several terms, so no one row is its whole effect. Use effect() or "
            "average_effect()."
        )


def adjusted_for(record: FitRecord) -> str:
    """Return the footnote that names the controls, or nothing if there is no treatment."""
    if (found := record.adjustment) is None:
        return ""
    if not found.controls:
        return "Double selection chose no controls."
    in_words = {term.label: term.name for term in record.terms}
    if record.method.select == "columns":
        in_words = dict(zip(record.selected, record.in_words(record.final.columns), strict=True))
    by_reason: dict[str, dict[str, None]] = {}  # a spline's columns are named once
    for name, why in zip(found.controls, why_chosen(record), strict=True):
        by_reason.setdefault(why, {})[in_words[name]] = None
    parts = []
    for why, own in by_reason.items():
        names = list(own)
        more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
        parts.append(f"{', '.join(names[:_MOST_NAMED])}{more} ({why.partition(' (')[0]})")
    return f"Adjusted by double selection for {'; '.join(parts)}."
