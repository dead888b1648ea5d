"""Reading survival times and their status, and the distribution of censoring."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from prosgpv._errors import OutcomeError
from prosgpv._messages import listing
from prosgpv._types import Array
from prosgpv.families.data import Column, Outcome

# Times that differ by less than this share of their mean size are tied, as in R's coxph.
_ROUNDING = float(np.sqrt(np.finfo(float).eps))
COMPETING = 2  # the status of an event of another kind

_CENSORED = re.compile(r"alive|living|cens|surviv|\b(no|not|non|none)\b|free|lost|false", re.I)
_EVENT = re.compile(r"dead|death|died|deceased|event|fail|relapse|recur|progress|yes|true", re.I)


def rounding_error(distinct: Array) -> float:
    """Return the difference under which some distinct times are tied.

    One far time, or a far origin, can make the mean so large that real differences would vanish. So
    it counts for at most 100 median absolute deviations.
    """
    middle = np.median(distinct)
    size = min(np.abs(distinct).mean(), 100 * np.median(np.abs(distinct - middle)))
    return float(max(_ROUNDING * size, 1e-13 * abs(middle)))


def tie(times: Array) -> Array:
    """Replace times that differ only by rounding with the first of them."""
    distinct = np.unique(times)
    starts_a_run = np.r_[True, np.diff(distinct) > rounding_error(distinct)]
    if starts_a_run.all():
        return times
    firsts = distinct[starts_a_run]
    return firsts[np.searchsorted(firsts, times, side="right") - 1]


def read_times(columns: Sequence[Column], family: str) -> dict[str, Any]:
    """Return the fields `y` and `start` of the outcome, from one column of times or two."""
    if labels := [column.levels[0] for column in columns if column.levels and column.has_labels]:
        raise OutcomeError(
            f"its times are not numbers, but such as {labels[0]!r}. Write Surv(time, status), and "
            "convert a duration to a number, as with time / pd.Timedelta(days=1)."
        )
    times = tie(np.array([column.numbers(family) for column in columns]))
    if len(times) == 1 and times.min() < 0:
        raise OutcomeError(
            f"it has negative times, such as {times.min():g}. Correct or drop those rows."
        )
    if len(times) == 2 and (wrong := times[0] >= times[1]).any():
        start, stop = times[:, wrong.argmax()]
        raise OutcomeError(
            f"its start is not before its stop in {wrong.sum():,} of the rows, such as "
            f"{start:g} and {stop:g}. Correct or drop those rows."
        )
    return {"y": times[-1], "start": times[0] if len(times) == 2 else None}


def read_status(column: Column) -> tuple[Array, Any, Any]:
    """Return 1 for an event and 0 for censoring, and the user's values for those two."""
    levels = column.levels
    if levels is not None and column.stated and len(levels) == 2:
        return column.values.astype(np.int32), levels[1], levels[0]
    if levels is not None and column.has_labels:
        raise OutcomeError(
            f"its status holds labels ({listing(levels, 5)}). Name the event, as in "
            f"Surv(time, status == {_likely_event(levels)})."
        )
    status = column.numbers("cox")
    codes = set(np.unique(status).tolist())
    if not (codes <= {0, 1} or codes <= {1, 2}):
        raise OutcomeError(
            f"its status takes the values {listing(sorted(codes), 5)}. Use 0/1, False/True or "
            "1/2 (2 is the event), or name the event: Surv(time, status == <the event's code>). "
            "For the incidence of one of several causes, use family='fine_gray'."
        )
    event = 2 if 2 in codes else 1
    return (status == event).astype(np.int32), event, event - 1


def sounds_like_event(label: Any) -> int:
    """Return 1 for a label such as "dead", -1 for one such as "alive", and 0 if it is unknown."""
    if _CENSORED.search(str(label).replace("_", " ")):
        return -1
    return 1 if _EVENT.search(str(label)) else 0


def _likely_event(levels: Sequence[Any]) -> str:
    """Return the label to show in a message's example: the event, if only one label can be it."""
    events = [level for level in levels if sounds_like_event(level) > 0]
    return repr(events[0]) if len(events) == 1 else "<the event's label>"


def uncensored_before(outcome: Outcome, times: Array, tied: bool = False) -> Array:
    """Return G(t-), the Kaplan-Meier probability of not being censored before each time.

    Where an event and a censoring are tied, the event is taken to come first, as in R's
    riskRegression. With `tied` it was still at risk of that censoring, as in cmprsk.
    """
    distinct, at = np.unique(outcome.y, return_inverse=True)
    censored = np.bincount(at, outcome.w * (outcome.status == 0))
    later = _after(np.bincount(at, outcome.w))
    if tied:
        later += np.bincount(at, outcome.w * (outcome.status != 0))
    stays = np.where(censored > 0, later / np.maximum(later + censored, 1e-300), 1.0)
    return np.r_[1.0, np.cumprod(stays)][np.searchsorted(distinct, times)]


def through_censoring(outcome: Outcome, time: float, terms: Array) -> Array:
    """Return each row's influence on `sum(terms)` by way of the `censoring_weights` in them.

    At a time u of censoring, let h(u) be the share of the rows at risk that is censored, Y(u) the
    weight of those that go on, and q(u) the sum of the terms whose G is taken after u. A row moves
    the sum by `q(u) (1 - h(u)) / Y(u)` if it is censored then, and by `-q(u) h(u) / Y(u)` if it
    goes on. These are the derivatives of Kaplan and Meier's product.
    """
    if "distinct times" not in outcome.cache:  # a calibration band asks for each of its points
        outcome.cache["distinct times"] = np.unique(outcome.y, return_inverse=True)
    distinct, at = outcome.cache["distinct times"]
    is_censored = outcome.status == 0
    censored = np.bincount(at, outcome.w * is_censored)
    later, q = (_after(np.bincount(at, values)) for values in (outcome.w, terms))
    rate = np.where(distinct <= time, q, 0.0) / np.maximum(later, 1e-300)
    by_going_on = rate * censored / np.maximum(later + censored, 1e-300)
    before = np.cumsum(by_going_on) - by_going_on
    return outcome.w * (is_censored * (rate - by_going_on)[at] - before[at])


def _after(values: Array) -> Array:
    """Return, for each position, the sum of the later values."""
    return np.r_[np.cumsum(values[:0:-1])[::-1], 0.0]


def reached(outcome: Outcome, time: float) -> Array:
    """Mark the rows that are still followed after a time, with no event of any kind."""
    if outcome.y.max() > time:
        return outcome.y > time
    return (outcome.y == time) & (outcome.status == 0)  # follow-up is cut off just then


def censoring_weights(outcome: Outcome, time: float) -> Array:
    """Return the weights with which the rows whose state at `time` is known stand for all.

    They are the inverse probabilities of not having been censored (Graf et al. 1999).
    """
    is_known = reached(outcome, time) | (outcome.status != 0)
    uncensored = uncensored_before(outcome, np.minimum(outcome.y, np.nextafter(time, np.inf)))
    return np.divide(1.0, uncensored, out=np.zeros(len(is_known)), where=is_known)


def follow_up_shares(outcome: Outcome) -> tuple[Array, Array]:
    """Return each row's share of its subject's follow-up, and the rows that overlap another."""
    subject = outcome.subject
    assert subject is not None
    if outcome.start is None:  # every row starts at time 0, so any two of a subject overlap
        return np.ones(len(subject)), np.flatnonzero(np.bincount(subject)[subject] > 1)
    order = np.lexsort((outcome.start, subject))
    before, after = order[:-1], order[1:]
    overlaps = (subject[before] == subject[after]) & (outcome.start[after] < outcome.y[before])
    length = outcome.y - outcome.start
    return length / np.bincount(subject, length)[subject], after[overlaps]
