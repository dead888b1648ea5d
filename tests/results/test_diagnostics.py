"""`plot_diagnostics()`: its numbers, and that it shows what is wrong."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import FIXTURES, SURVIVAL, draw, fit, in_groups, real
from numpy.testing import assert_allclose
from scipy import stats

from prosgpv import prosgpv

R = json.loads((FIXTURES / "oracle_reports.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")


def panel(figure, title):
    (found,) = (ax for ax in figure.axes if title in ax.get_title())
    return found


def points(figure, title):
    return np.asarray(panel(figure, title).collections[0].get_offsets()).T


@pytest.mark.parametrize("case", R["diagnostics"])
def test_leverage_residuals_and_distances_are_rs(case):
    data = real("MASS", "birthwt").assign(w=0.5 + np.arange(1, 190) % 3)
    options = {"absorb": "race"} if case == "absorbed" else {"family": case}
    formula = f"{'ftv' if 'poisson' in case else 'bwt'} ~ lwt + smoke"
    figure = prosgpv(formula, data, weights="w", keep="lwt + smoke", **options).plot_diagnostics()
    got = np.array([*points(figure, "leverage"), points(figure, "Influence")[1]])[:, [0, 49, 99]]
    assert_allclose(got, list(R["diagnostics"][case].values()), rtol=1e-5, atol=1e-9)


def test_breusch_and_pagans_test_is_rs():
    results = prosgpv("bwt ~ lwt + smoke", real("MASS", "birthwt"), keep="lwt + smoke")
    shown = panel(results.plot_diagnostics(), "Spread").get_title().rpartition("= ")[2]
    assert float(shown) == pytest.approx(R["breusch_pagan"], abs=0.005)


def test_tehrans_uneven_variance_is_plain(tehran):
    ax = panel(prosgpv("V9 ~ .", tehran).plot_diagnostics(), "Spread")
    assert "Breusch-Pagan test: p = 6e-15" in ax.get_title()
    assert "HC3" in ax.texts[-1].get_text()
    smooth = ax.lines[0].get_ydata()
    assert smooth[-1] > 3 * smooth[0]


@pytest.mark.parametrize(
    "family", ["gaussian", "binomial", "poisson", "negative_binomial", "gamma", "ordinal", "trials"]
)
def test_residuals_are_normal_if_the_model_holds(family):
    if family == "trials":
        data = draw(n=4000)
        data["y"] = np.random.default_rng(1).binomial(7, 1 / (1 + np.exp(-data["x0"])))
        results = prosgpv("cbind(y, 7 - y) ~ x0 + x1", data)
    else:
        results = fit(draw(family, 4000), family)
    assert stats.kstest(points(results.plot_diagnostics(), "Normal")[1], "norm").statistic < 0.02


def test_overdispersion_shows():
    figure = fit(draw("negative_binomial"), "poisson").plot_diagnostics()
    assert points(figure, "Normal")[1].std() > 1.3


def test_a_bend_and_a_far_row_are_found(any_family):
    data = draw(any_family, 1000, slopes=(0.5, 0.5, 1))
    bent = data.assign(x2=np.exp(data["x2"] / 2))
    assert panel(fit(bent, any_family).plot_diagnostics(), "curved").get_xlabel() == "x2"
    data = data.rename(index="row {}".format)
    data.loc[data["x2"].idxmin(), "x2"] = 8
    figure = fit(data, any_family).plot_diagnostics()
    figure.canvas.draw()
    assert data["x2"].idxmax() in [text.get_text() for text in panel(figure, "Influence").texts]
    assert points(figure, "Influence")[1].argmax() == data["x2"].argmax()


@pytest.mark.parametrize("family", [*SURVIVAL, "ordinal", "mixed"])
def test_first_order_distances_are_near_those_of_refits(family):
    data, terms, unit = draw(family if family != "mixed" else "gaussian"), "x0", np.arange(300)
    if family == "mixed":
        data, family, terms = in_groups(groups=80), "gaussian", "x0 + (1 | g)"
        unit = data["g"].to_numpy()
    results = fit(data, family, terms, keep="x0")
    distances, ratios = points(results.plot_diagnostics(), "Influence")[1], []
    for k in np.argsort(distances)[[-30, -10, -3]]:
        change = fit(data[unit != k], family, terms, keep="x0").params - results.params
        exact = change @ np.linalg.solve(results.cov_params(), change) / len(change)
        ratios.append(distances[k] / exact)
    # Fine and Gray's covariance is a sandwich, so there they are only in proportion.
    assert_allclose(ratios, np.mean(ratios) if family == "fine_gray" else 1, rtol=0.25)


def test_the_odds_ratios_by_threshold_are_those_of_logistic_fits():
    data = real("carData", "WVS").assign(sweden=lambda d: 1 * (d["country"] == "Sweden"))
    data["y"] = data["poverty"].map({"Too Little": 0, "About Right": 1, "Too Much": 2})
    figure = fit(data, "ordinal", "age + sweden").plot_diagnostics()
    X = sm.add_constant(data[["age", "sweden"]])
    want = [sm.Logit(data["y"] > cut, X).fit(disp=0).params["sweden"] for cut in (0, 1)]
    assert_allclose(np.log(points(figure, "sweden")[1]), want, atol=0.02)  # ours are Firth's


def test_the_least_proportional_hazard_is_shown():
    terms = "trt + karno"
    results = fit(real("survival", "veteran"), "cox", terms, keep=terms)
    assert (
        panel(results.plot_diagnostics(), "time").get_title()
        == results.plot_ph("karno").get_title()
    )


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma", "ordinal", "cox"])
def test_the_scale_of_sampling_weights_and_of_columns_does_not_matter(family):
    data = draw(family).assign(w=1 + np.arange(300) % 4)
    other = data.assign(w=data["w"] * 1e4, x0=data["x0"] * 1e-6 + 1)
    figures = [
        fit(rows, family, cov_type="survey", weights="w").plot_diagnostics()
        for rows in (data, other)
    ]
    for title in ("Residuals against the fit", "Influence"):
        assert_allclose(*(points(figure, title) for figure in figures), rtol=1e-5, atol=1e-7)


@pytest.mark.exhaustive
def test_no_variables_and_a_levels_only_row(any_family):
    data = draw(any_family, 60).assign(g=["a"] * 30 + ["b"] * 29 + ["$only$"])
    for options in ({"null_bound": 99}, {"keep": "g + x0"}):
        figure = fit(data, any_family, **options).plot_diagnostics()
        figure.canvas.draw()
        assert np.isfinite(points(figure, "Residuals against the fit")).any()
    if any_family == "gaussian":
        assert "Not shown: 1" in " ".join(panel(figure, "Influence").texts[-1].get_text().split())


def smooth(figure, title):
    return panel(figure, title).lines[0].get_ydata()


def test_groups_with_no_counts_are_left_out():
    data = draw("poisson").assign(u=np.arange(300) // 5)
    data["y"] *= data["u"] % 2
    used = data[data.groupby("u")["y"].transform("sum") > 0]
    got, want = (fit(rows, "poisson", absorb="u").plot_diagnostics() for rows in (data, used))
    assert panel(got, "Spread").get_title() == panel(want, "Spread").get_title()
    for title in ("Residuals against the fit", "leverage", "Influence"):
        assert_allclose(points(got, title), points(want, title), atol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_mixed_model_that_holds_shows_no_trend(family):
    figure = fit(in_groups(family, 600, 3, sd=1.5), family, ". + (1 | g)").plot_diagnostics()
    x, y = points(figure, "Residuals against the fit")
    assert abs(np.polyfit(x / x.std(), y, 1)[0]) < 0.02


def test_small_counts_that_hold_have_a_level_spread():
    data = draw(n=20_000)
    data["y"] = np.random.default_rng(0).poisson(np.exp(data["x0"] / 2 - 1.6))
    assert_allclose(smooth(fit(data, "poisson").plot_diagnostics(), "Spread"), 1, atol=0.06)


@pytest.mark.parametrize("family", ["poisson", "binomial", "ordinal"])
def test_a_frequency_table_is_shown_as_its_observations(family):
    rows = draw(family, 4000).assign(x0=lambda d: d["x0"].round(), x1=lambda d: d["x1"].round())
    cells = rows.groupby(["x0", "x1", "y"]).size().reset_index(name="count")
    table = fit(cells, family, "x0 + x1", weights="count")
    assert "overdispersed" not in list(table.cautions["code"])
    got = table.plot_diagnostics()
    want = fit(cells.loc[cells.index.repeat(cells["count"])], family, "x0 + x1").plot_diagnostics()
    repeated = np.repeat(points(got, "Influence")[1], cells["count"])
    assert_allclose(repeated, points(want, "Influence")[1], rtol=1e-5, atol=1e-9)
    if family == "poisson":
        assert panel(got, "Spread").get_title() == panel(want, "Spread").get_title()


def test_an_overdispersed_frequency_table_is_warned_of():
    cells = draw("negative_binomial", 4000).round().groupby(["x0", "x1", "y"]).size()
    results = fit(cells.reset_index(name="count"), "poisson", "x0 + x1", weights="count")
    assert "overdispersed" in list(results.cautions["code"])


def test_rows_are_named_as_a_person_would():
    data = draw(n=60).assign(unit=np.arange(60), day=pd.date_range("2020-07-01", periods=60))
    data.loc[13, "y"] = 20
    figure = fit(data.set_index(["unit", "day"])).plot_diagnostics()
    assert "13, 2020-07-14" in [text.get_text() for text in panel(figure, "Influence").texts]


def test_rounding_error_is_not_tested():
    figure = fit(draw().assign(y=lambda d: d["x0"] / 3 + 1e3)).plot_diagnostics()
    assert "Breusch" not in panel(figure, "Spread").get_title()
