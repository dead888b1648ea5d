"""How well a survival model predicts the risk by one time, as R's `riskRegression::Score`.

Each row whose state at that time is known is weighted by the inverse probability of not having been
censored. The weighted share of events is then Kaplan and Meier's estimate of the risk or, with
competing events, Aalen and Johansen's. A row with a competing event is one without the event.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from prosgpv._types import Array
from prosgpv.families.metrics import auc, explained, mean_loss
from prosgpv.families.predicted import Metric, Observed, Predicted
from prosgpv.families.survival import censoring_weights, through_censoring


def observed_by_time(predicted: Predicted) -> Observed | None:
    """Return each row's predicted risk and whether it had the event, or None with no time."""
    outcome, time = predicted.outcome, predicted.time
    if time is None or predicted.expected is None:
        return None
    happened = (outcome.status == 1) & (outcome.y <= time)
    weights = outcome.w * censoring_weights(outcome, time)
    by_weights = partial(through_censoring, outcome, time)
    return Observed(predicted.expected, happened.astype(float), weights, by_weights)


def metrics_at_time(predicted: Predicted) -> dict[str, Metric]:
    """Return the measures that need a time, or none if there is no time.

    - `brier` is the mean squared error of the risks (Graf et al. 1999).
    - `auc` is the chance that a row with the event has a higher risk than one without (Blanche,
      Dartigues and Jacqmin-Gadda 2013).
    - `scaled_brier` is the share of the Brier score of one common risk that the model removes.
    - `oe_ratio` is the observed risk over the mean predicted one.
    """
    if (found := observed_by_time(predicted)) is None:
        return {}
    risk, happened, known, block = found.predicted, found.observed, found.weights, predicted.block
    share = predicted.outcome.w / predicted.outcome.w.sum()

    def mean_of_known(values: Array) -> Metric:
        terms = known * values / predicted.outcome.w.sum()
        return Metric(terms.sum(), found.influence(terms) - share * terms.sum(), "share")

    def with_censoring(metric: Metric) -> Metric:
        return replace(metric, influence=found.influence(metric.influence))

    loss, null_loss = (happened - risk) ** 2, (happened - np.average(happened, weights=known)) ** 2
    return {
        "brier": mean_of_known(loss),
        "auc": with_censoring(auc(risk, happened == 1, known, block)),
        "scaled_brier": with_censoring(explained(loss, null_loss, known)),
        "oe_ratio": _ratio(mean_of_known(happened), mean_loss(risk, predicted.outcome.w)),
    }


def _ratio(observed: Metric, expected: Metric) -> Metric:
    if not expected.value > 0:  # the model's own rows had no event by this time
        return Metric.undefined(len(expected.influence))
    ratio = observed.value / expected.value
    influence = (observed.influence - ratio * expected.influence) / expected.value
    return Metric(ratio, influence, "positive")
