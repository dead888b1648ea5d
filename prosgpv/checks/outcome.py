"""Outcomes whose event, statuses or ranks may not be the ones that were meant."""

from collections.abc import Iterator

import numpy as np

from prosgpv._messages import DataWarning, listing
from prosgpv.checks.base import Needs, check
from prosgpv.design.design import Design
from prosgpv.design.formula.expression import label_of
from prosgpv.design.tables import category_order, label_patterns
from prosgpv.families.survival import sounds_like_event
from prosgpv.sample.problem import UnscaledRows

_UNKNOWN = (99, 999, 9999)  # common codes for a missing value


@check("doubtful_event", DataWarning, Needs.DESIGN)
def _doubtful_event(design: Design) -> Iterator[str]:
    """Warn if the event is the second of two categories, and their labels speak against that.

    Stata and SPSS order value labels by their codes, so 1 = Dead, 2 = Alive makes Alive the event.
    Either class of a binary outcome gives a valid model. But censoring taken for the event does
    not, so a status is doubted unless its labels confirm the order.
    """
    part, response, family = design.parts[-1], design.response, design.spec.family
    name, levels = part.plain_variable, part.factor.levels or []
    if not (name and part.order_is_stated and len(levels) == 2 and label_patterns.has_text(levels)):
        return
    if response.event is None or family.kind.competing_events:  # there `event=` names it
        return
    is_status = family.kind.is_survival
    first, second = map(sounds_like_event, levels)
    is_reversed = second < first and design.schema.may_have_value_labels(name)
    if second <= first if is_status else is_reversed:
        code = f"{'Surv(time, ' if is_status else 'I('}{name} == {levels[0]!r})"
        yield (
            f"The event is taken to be {name} = {levels[1]!r}, the second of its categories, and "
            f"not {levels[0]!r}. Value labels from Stata or SPSS come in the order of their codes. "
            f"Name the event in the formula, as in {code}."
        )


@check("doubtful_event", DataWarning, Needs.DESIGN)
def _accidental_event(design: Design) -> Iterator[str]:
    """Warn if the event is the second of two categories in an accidental order."""
    name, levels = design.parts[-1].plain_variable, design.parts[-1].factor.levels or []
    if name is None or len(levels) != 2 or design.response.event is None:
        return
    if name in design.unclear_orders and levels != category_order.sorted_labels(levels):
        cause = "Dask may have put them in that order by itself, as cat.as_known() does"
    elif not all(category_order.agrees(levels, order) for order in design.orders.get(name, ())):
        cause = "they come in the other order in some partitions or imputed copies"
    else:
        return
    yield (
        f"The event is taken to be {name} = {levels[1]!r}, the second of its categories, but "
        f"{cause}. Name the event in the formula, as in I({name} == {levels[1]!r})."
    )


@check(
    "status", DataWarning, Needs.ROWS, applies=lambda design: design.spec.family.kind.is_survival
)
def _statuses(design: Design) -> Iterator[str]:
    status = design.parts[-1].factor
    if status.levels == [True] and not isinstance(status.source, str):  # as `status != 2` of labels
        yield (
            f"The status {label_of(status.source)!r} is True in every row, so no time is "
            "censored. Check that it names the column's own values, which may be labels."
        )
    if not design.spec.family.kind.competing_events:
        return
    assert isinstance(design.data, UnscaledRows)
    censored, _, *competing = levels = design.response.levels or []
    if np.asarray(design.data.outcome.status).all():
        yield (
            f"No status is {censored!r}, so no time is censored, and every other status competes "
            f"with the event: {listing(competing)}. If one marks censoring, pass it as censored=."
        )
    numbers = [] if label_patterns.has_text(levels[1:]) else competing
    if odd := [code for code in numbers if code < 0 or code % 1 or code in _UNKNOWN]:
        yield (
            f"The statuses {listing(odd)} are taken for competing events. If they mark missing "
            "values, replace them with NaN. If they were imputed, impute the status as classes."
        )
    if not competing:
        yield "There are no competing events, so this is Cox's model."


@check(
    "ranks",
    DataWarning,
    Needs.DESIGN,
    applies=lambda design: design.spec.family.kind.ordered_classes,
)
def _ranks(design: Design) -> Iterator[str]:
    part, classes = design.parts[-1], design.response.levels or []
    if part.plain_variable and label_patterns.is_in_text_order(classes):
        yield (
            f"The classes of {part.plain_variable!r} are ranked in alphabetical order, and not by "
            f"their numbers: {listing(classes)}. Convert it with pd.to_numeric, or list them from "
            "the lowest in pd.Categorical(y, [...], ordered=True)."
        )
    if part.order_is_stated and (listed := part.factor.levels or []) != classes:
        yield (
            f"The outcome's categories are listed as {listing(listed)}, but are not ordered, so "
            "they are ranked as numbers. To rank them as listed, use .cat.as_ordered()."
        )
    if part.unused:
        yield (
            "These classes of the outcome have no rows, and so no threshold or probability: "
            f"{listing(part.unused)}."
        )
