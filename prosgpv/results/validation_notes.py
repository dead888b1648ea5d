"""The notes under a validation's table: how many events it rests on, and what to doubt."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from prosgpv._messages import listing
from prosgpv._types import Array
from prosgpv.families.survival import COMPETING, censoring_weights, reached
from prosgpv.results.performance import Performance

_FEW_EVENTS = 20
_HEAVY = 5  # a weight for censoring


def events(performance: Performance) -> Iterator[str]:
    """Count the events in the rows that were scored, and give the risks by any time."""
    kind, predicted, count = performance.family.kind, performance.predicted, performance.count
    outcome, time = predicted.outcome, predicted.time
    if not kind.has_events:
        return

    def in_words(rows: Array) -> str:
        competing = count(rows & (outcome.status == COMPETING))
        more = f", and {competing:,.0f} competing" * kind.competing_events
        return f"{count(rows * outcome.events):,.0f}{more}"

    yield f"Events: {in_words(np.ones(len(outcome.y), bool))}."
    if time is not None and (found := performance.observed):
        observed = np.average(found.observed, weights=found.weights)
        yield (
            f"Events by time {time:g}: {in_words(outcome.y <= time)}. Still followed then: "
            f"{count(reached(outcome, time)):,.0f}. The observed risk is {observed:.3g}, and the "
            f"mean predicted one {np.average(found.predicted, weights=outcome.w):.3g}."
        )
    elif kind.is_survival and outcome.start is None:
        yield "Neither measure shows if the risks are too high or too low. For that, give time=."


def _rarest_outcome(performance: Performance) -> float:
    """Count the events or, if they are fewer, the rows without. Infinite if neither applies."""
    kind, outcome = performance.family.kind, performance.predicted.outcome
    if not kind.has_events:
        return np.inf
    if found := kind.is_survival and performance.observed:
        is_event = found.observed == 1
        return min(performance.count(is_event), performance.count(~is_event & (found.weights > 0)))
    others = performance.count(1 - outcome.events) if kind.two_classes else np.inf
    return min(performance.count(outcome.events), others)


def _thin_follow_up(performance: Performance) -> Iterator[str]:
    """Say if so few are left by the time that one of them stands for many who were censored."""
    outcome, time = performance.predicted.outcome, performance.predicted.time
    if time is None or performance.count(reached(outcome, time)) >= _FEW_EVENTS:
        return
    if (most := censoring_weights(outcome, time).max()) > _HEAVY:
        yield (
            f"Few are followed up to time {time:g}, so that one stands for up to {most:,.0f} "
            "subjects. The measures of risk are then rough, and their intervals too short. Give an "
            "earlier time."
        )


def doubts(metrics: pd.DataFrame, performance: Performance, n_folds: int) -> Iterator[str]:
    """Say why a metric or its interval is missing, or should not be trusted."""
    if (events := _rarest_outcome(performance)) < _FEW_EVENTS:
        times = {0: "never occurs", 1: "occurs only once"}.get(round(events))
        yield (
            f"The rarer outcome {times or f'occurs only {events:.0f} times'}. The estimates are "
            "then rough, and their intervals too short."
        )
    yield from _thin_follow_up(performance)
    estimate = metrics["estimate"]
    if undefined := list(metrics.index[estimate.isna()]):
        ranks = n_folds and not {"auc", "concordance"}.isdisjoint(undefined)
        yield (
            f"No estimate of {listing(undefined)}: the predictions or outcomes do not vary among "
            "the rows that are compared, or the predictions separate the outcomes."
            + (" Rows are compared within a fold, so use fewer folds." if ranks else "")
        )
    if infinite := list(metrics.index[np.isinf(estimate)]):
        yield f"{listing(infinite)} is infinite: a prediction overflowed. Look for an outlier."
    if lacking := list(metrics.index[np.isfinite(estimate) & metrics["lower"].isna()]):
        yield f"No interval for {listing(lacking)}: it is at its bound, or there is one cluster."
