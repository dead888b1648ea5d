"""`validate(time=...)`, the count of events, and the calibration curve's band."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from fixtures.oracle_outcomes import table
from helpers import FIXTURES, SURVIVAL, draw, fit, real
from numpy.testing import assert_allclose
from scipy import special, stats

from prosgpv import prosgpv
from prosgpv.families import FAMILIES
from prosgpv.families.data import Outcome
from prosgpv.families.predicted import Predicted

R = json.loads((FIXTURES / "oracle_reports.json").read_text())["at_time"]
AT_TIME = ["brier", "auc", "scaled_brier", "oe_ratio"]


@pytest.mark.parametrize("family", SURVIVAL)
def test_the_measures_are_riskregressions(family):
    if family == "cox":
        data = real("survival", "gbsg").rename(columns={"rfstime": "time"})
        terms, strata, time = "nodes + size + hormon", "+ strata(meno)", 1500
    else:
        data, terms, strata, time = table("survival/mgus2"), "age + mspike", "", 120
    got = fit(data[::2], family, terms + strata, keep=terms).validate(data[1::2], time=time).metrics
    assert list(got.index) == ["concordance", "calibration_slope", *AT_TIME]
    want = [np.ravel(R[family][name])[0] for name in AT_TIME]
    assert_allclose(got["estimate"][AT_TIME], want, rtol=1e-6, atol=1e-7)
    for name in ("brier", "auc"):
        value, lower, upper = got.loc[name].iloc[1:]
        half = (special.logit(upper) - special.logit(lower)) / 2 * value * (1 - value)
        # Score takes the large-sample form of the derivative that the next test checks exactly.
        assert_allclose(
            half / stats.t.ppf(0.975, len(data) // 2 - 1), R[family][name][1], rtol=5e-3
        )


@pytest.mark.parametrize("name", AT_TIME)
@pytest.mark.parametrize("family", SURVIVAL)
def test_an_influence_is_the_derivative_by_each_weight(family, name):
    data, rng = draw(family, 40), np.random.default_rng(0)
    time, status = np.ceil(data["time"].to_numpy() * 5), data["status"].to_numpy()  # with ties
    w, risk, zeros = rng.uniform(0.5, 2, 40), rng.uniform(size=40), np.zeros(40, int)

    def metric(weights):
        outcome = Outcome(time, 40, status, weights)
        predicted = Predicted(outcome, zeros, zeros, np.arange(40) % 2, zeros, 5.0, risk)
        return FAMILIES[family].metrics(predicted)[name]

    steps = [metric(w * (1 + d)).value - metric(w * (1 - d)).value for d in np.eye(40) * 1e-4]
    assert_allclose(metric(w).influence, np.array(steps) / 2e-4, atol=1e-8)


@pytest.mark.parametrize("family", SURVIVAL)
def test_risks_that_are_too_low_show_in_the_ratio_alone(family):
    results, new = fit(draw(family, 2000), family), draw(family, 4000, seed=1)
    got = results.validate(new.assign(time=new["time"] / 2), time=0.11)
    ratio, slope = got.metrics.loc["oe_ratio"], got.metrics.loc["calibration_slope"]
    assert 1.3 < ratio["lower"] < ratio["estimate"] < ratio["upper"] < 2.1
    assert abs(slope["estimate"] - 1) < 0.1
    assert (got.band["lower"] > got.curve["predicted"])[2:25].all()


def test_the_events_are_counted_once():
    data = draw("fine_gray")
    results, early = fit(data, "fine_gray"), data["status"][data["time"] <= 0.5]
    whole, by_then = data["status"].value_counts(), early.value_counts()
    crossed = results.validate(time=0.5, folds=3, repeats=2, progress=False)
    for got in (crossed, results.validate([data] * 2, time=0.5)):
        assert (
            f"Events: {whole[1]}, and {whole[2]} competing. "
            f"Events by time 0.5: {by_then[1]}, and {by_then[2]} competing. Still followed then: "
            f"{300 - len(early)}."
        ) in got.notes[0]
    cancer = real("datasets", "esoph")
    grouped = prosgpv("cbind(ncases, ncontrols) ~ agegp + alcgp", cancer, select="joint")
    assert "Events: 200." in grouped.validate(cancer).notes[0]


def test_few_events_by_the_time_are_noted():
    data = draw("cox")
    count = data.query("time <= 0.02")["status"].sum()
    assert f"occurs only {count} times" in str(fit(data, "cox").validate(data, time=0.02))


def test_a_time_before_any_event_gives_no_false_precision():
    data = draw("cox")
    results = fit(data, "cox")
    got = results.validate(data.assign(time=data["time"] + 1), time=0.5).metrics
    assert got["estimate"]["oe_ratio"] == 0
    assert got.loc[["auc", "scaled_brier", "oe_ratio"], ["lower", "upper"]].isna().all(axis=None)
    assert results.validate(data, time=0.001).metrics["estimate"][3:].isna().all()


def test_the_band_is_that_of_a_local_regression_with_a_sandwich():
    data = draw(n=200).assign(site=np.arange(200) // 5)
    results = fit(data, terms="x0 + x1", cov_type="cluster", cov_kwds={"groups": "site"})
    got, x = results.validate(data, alpha=0.1), results.predict(data)
    for k in (0, 20, 49):
        distance = (x - got.curve["predicted"][k]).abs()
        # Rounding decides whether the span ends at the 150th row or at the next.
        found = []
        for radius in 1.001 * np.sort(distance)[149:151]:
            model = sm.WLS(
                data["y"],
                sm.add_constant(x - got.curve["predicted"][k]),
                (1 - np.minimum(distance / radius, 1) ** 3) ** 3,
            )
            local = model.fit(
                cov_type="cluster", cov_kwds={"groups": data["site"], "use_correction": False}
            )
            weights = pd.Series(model.pinv_wexog[0] * np.sqrt(model.weights))
            shares = weights.groupby(data["site"]).sum() ** 2
            df = shares.sum() ** 2 / (shares**2).sum()
            half = local.bse.iloc[0] * stats.t.ppf(0.95, df) * np.sqrt(40 / 39)
            found.append(np.abs(local.params.iloc[0] + np.array([-half, half]) - got.band.iloc[k]))
        assert np.max(found, axis=1).min() < 1e-8


def test_thin_follow_up_and_a_lack_of_competing_events_are_noted():
    data = table("survival/mgus2")
    results, new = fit(data[::2], "fine_gray", "mspike"), data[1::2]
    assert "Give an earlier time" in " ".join(results.validate(new, time=300).notes)
    assert len(results.validate(new, time=120).notes) == 1
    censored = new.assign(status=new["status"] % 2)
    assert "no competing event" in " ".join(results.validate(censored, time=120).notes)


def test_a_level_with_no_events_has_a_band():
    data = draw("binomial").assign(x0=lambda d: d["x0"] > 0)
    results = fit(data, "binomial", "x0", keep="x0")
    got = results.validate(data.assign(y=data["y"] * data["x0"]))
    wilson = stats.binomtest(0, int((~data["x0"]).sum())).proportion_ci(method="wilson")
    assert_allclose(got.band.iloc[0], wilson, atol=1e-6)
    assert len(got.plot().collections) == 2
