"""Warnings of far values that hide real effects. A fit with no expected warning must give none."""

import numpy as np
import pytest
from helpers import draw, fit, real

from prosgpv import ProSGPVWarning, prosgpv

HIDDEN, IN_OUTCOME = "far values.*variance of 'x0'", "far values.*of the outcome"


@pytest.mark.filterwarnings("ignore:The counts are overdispersed", "ignore:The lasso did not")
@pytest.mark.parametrize("value", [-99999, 99999])
def test_a_far_value_that_hides_an_effect(family, value):
    data = draw(family)
    data.loc[[3, 7], "x0"] = value
    with pytest.warns(ProSGPVWarning, match="far values.*'x0'"):
        fit(data, family)
    data = draw(family)
    data.loc[[3, 7], "x4"] = value  # in a noise column they do no harm
    assert fit(data, family).selected == ["x0", "x1"]


@pytest.mark.filterwarnings("ignore:Screening dropped")
@pytest.mark.parametrize(
    ("family", "options", "n", "slope", "value"),
    [
        ("gamma", {}, 2500, 0.2, -140),
        ("gaussian", {}, 200, 0.5, 40),
        ("fine_gray", {}, 200, 0.5, 140),
        ("cox", {}, 2500, 0.2, 1000),
        # These are too near to matter to the model's own errors.
        ("fine_gray", {}, 2500, 1, 40),
        ("gaussian", {"cov_type": "HC3"}, 200, 1, 10),
        ("poisson", {"cov_type": "HC0"}, 200, 1, 10),
    ],
)
def test_one_value_of_any_size_that_costs_a_column_its_place(family, options, n, slope, value):
    data = draw(family, n, slopes=(slope, -slope))
    assert "x0" in fit(data, family, **options).selected
    data.loc[3, "x0"] = value
    with pytest.warns(ProSGPVWarning, match=HIDDEN):
        assert "x0" not in fit(data, family, **options).selected


@pytest.mark.filterwarnings("ignore:Screening dropped")
@pytest.mark.parametrize("options", [{}, {"cov_type": "HC3"}, {"weights": np.resize([1, 2], 300)}])
@pytest.mark.parametrize("rows", [[3], [3, 7, 11, 15]])
def test_far_outcomes_of_a_linear_model(rows, options):
    data = draw()
    data.loc[rows, "y"] = 999
    with pytest.warns(ProSGPVWarning, match=IN_OUTCOME):
        assert "x1" not in fit(data, **options).selected


@pytest.mark.filterwarnings("ignore:Screening dropped")
@pytest.mark.parametrize(("column", "message"), [("x0", HIDDEN), ("y", IN_OUTCOME)])
@pytest.mark.parametrize("seed", range(6))
def test_a_far_value_in_either_half_of_a_split(column, message, seed):
    data = draw()
    data.loc[3, column] = 9999
    with pytest.warns(ProSGPVWarning, match=message):
        fit(data, inference="split", random_state=seed)


def test_outcomes_that_only_look_far():
    data = draw()
    rare_event = data.assign(y=(data["y"] > data["y"].quantile(0.95)).astype(int))
    assert "x0" in fit(rare_event).selected
    assert fit(
        data.assign(y=data["x5"]), offset=10 * data["x2"] + 30 * data["x3"], terms="x2"
    ).selected
    data["x2"] = np.exp(3 * data["x2"])
    assert "x2" in fit(data.assign(y=data["y"] + data["x2"] / 50)).selected  # x2 explains them


def test_the_remedy_for_a_skewed_outcome():
    mammals = real("quantreg", "Mammals")
    with pytest.warns(ProSGPVWarning, match=IN_OUTCOME):
        prosgpv("weight ~ log(speed) + hoppers", mammals)
    assert "log(speed)" in prosgpv("log(weight) ~ log(speed) + hoppers", mammals).selected


@pytest.mark.filterwarnings("ignore:Screening dropped")
@pytest.mark.parametrize(("column", "message"), [("x0", HIDDEN), ("y", IN_OUTCOME)])
@pytest.mark.parametrize("mostly_zero", [False, True])
@pytest.mark.parametrize("code", [999, -999, 1e20, 9.97e36])
@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.sampled
def test_any_code_in_any_column(column, message, mostly_zero, code, copies):
    data = draw(n=600)
    if mostly_zero:
        data[column] = (data[column] > data[column].quantile(0.93)).astype(float)
    assert "x0" in fit(data).selected
    data.loc[3, column] = code
    with pytest.warns(ProSGPVWarning, match=message):
        assert "x0" not in prosgpv("y ~ .", data if copies == 1 else [data] * copies).selected


def test_a_far_value_among_grouped_trials():
    data, rng = draw(n=500), np.random.default_rng(0)
    data["s"] = rng.binomial(40, 1 / (1 + np.exp(-0.15 * data["x0"])))
    assert prosgpv("cbind(s, 40 - s) ~ x0 + x1", data).selected == ["x0"]
    data.loc[3, "x0"] = 9999
    with pytest.warns(ProSGPVWarning, match=HIDDEN):
        assert prosgpv("cbind(s, 40 - s) ~ x0 + x1", data).selected == []


@pytest.mark.parametrize("options", [{}, {"keep": "x1"}])
def test_a_code_that_hides_a_modest_effect_in_a_large_table(options):
    data = draw(n=20_000, slopes=(1, 0.08))
    assert "x1" in fit(data).selected
    data.loc[7, "x1"] = 9999
    with pytest.warns(ProSGPVWarning, match="far values.*'x1'"):
        fit(data, **options)
