"""The bands of a cumulative incidence, and of curves whose baseline needs a sandwich."""

import json

import numpy as np
import pandas as pd
import pytest
from fixtures.oracle_outcomes import table
from helpers import FIXTURES, SURVIVAL, draw, fit, holed_copies
from numpy.testing import assert_allclose
from scipy import special

from prosgpv import InferenceWarning, load

R = json.loads((FIXTURES / "oracle_reports.json").read_text())["incidence"]
TERMS, NEW, Z = "x0 + x1", pd.DataFrame({"x0": [-1, 1], "x1": [0.5, 0]}), special.ndtri(0.975)


def band(results, new=NEW, times=(0.2, 1), **options):
    ends = ("lower", "mean", "upper")
    return np.array([results.predict_incidence(new, times, which=end, **options) for end in ends])


def test_the_band_is_that_of_survfit_on_weighted_rows():
    data = table("MASS/Melanoma")
    data["time"] = data["time"] + np.arange(1, 206) / 1000
    results = fit(data, "fine_gray", "thickness + ulcer", keep="thickness + ulcer")
    got = band(results, {"thickness": [1, 6], "ulcer": [0, 1]}, [1000, 3000])
    # R's sandwich takes the weights as known, and ours allows for estimating them.
    assert_allclose(got, [R["lower"], R["mean"], R["upper"]], atol=2e-4)


def test_levels_nest_and_the_ends_of_follow_up_are_defined():
    results = fit(draw("fine_gray"), "fine_gray")
    wide, narrow = band(results), band(results, alpha=0.2)
    assert (np.diff([wide[0], *narrow, wide[2]], axis=0) > 0).all()
    edges = band(results, times=[0, 999])
    assert (edges[..., 0] == 0).all()
    assert np.isnan(edges[..., 1]).all()
    assert (band(results, NEW * 1e4) <= 1).all()
    with pytest.raises(ValueError, match="which='both' is not known"):
        results.predict_incidence(NEW, which="both")


def test_the_plot_shows_the_band():
    results = fit(draw("fine_gray"), "fine_gray")
    ax = results.plot_incidence(NEW, alpha=0.1)
    assert "90% pointwise bands" in ax.get_title()
    tops = [area.get_paths()[0].vertices[:, 1].max() for area in ax.collections]
    assert_allclose(tops, results.predict_incidence(NEW, which="upper", alpha=0.1).max(axis=1))


@pytest.mark.parametrize("family", SURVIVAL)
@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
def test_a_surveys_band_is_that_of_the_derivatives_by_each_psus_weights(family):
    data = draw(family, 200).assign(psu=np.arange(200) % 20, w=1 + np.arange(200) % 3)
    options = {"keep": TERMS, "cov_type": "survey", "cov_kwds": {"groups": "psu"}}

    def hazard(weights, which="mean"):
        results = fit(data, family, TERMS, weights=weights, **options)
        if family == "cox":
            return -np.log(results.predict_survival(NEW, [0.2, 1], which=which).to_numpy())
        return -np.log1p(-results.predict_incidence(NEW, [0.2, 1], which=which).to_numpy())

    middle = hazard("w")
    steps = [hazard(data["w"] * (1 + 1e-5 * (data["psu"] == k))) - middle for k in range(20)]
    want = np.std(steps, axis=0, ddof=1) * np.sqrt(20) / 1e-5
    if family == "cox":
        assert_allclose((hazard("w", "lower") - middle) / Z, want, rtol=1e-3, atol=1e-8)
    else:  # the hazard's own influence takes the weights of censoring as known
        assert_allclose(np.log(hazard("w", "upper") / middle) * middle / Z, want, rtol=0.02, atol=0)


@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
def test_repeated_rows_and_the_scale_of_weights_do_not_narrow_the_band():
    data = draw("fine_gray", 900).assign(id=range(900), time=lambda d: d["time"] + d["id"] / 1e6)
    clustered = {"keep": TERMS, "cov_type": "cluster", "cov_kwds": {"groups": "id"}}
    want = band(fit(data, "fine_gray", TERMS, **clustered))
    assert_allclose(band(fit(data, "fine_gray", TERMS)), want, atol=0.004)
    for results in (
        fit(pd.concat([data] * 3), "fine_gray", TERMS, **clustered),
        fit(data, "fine_gray", TERMS, keep=TERMS, weights=np.full(900, 500)),
        fit([data] * 2, "fine_gray", TERMS, **clustered),
    ):
        assert_allclose(band(results), want, atol=1e-7)


def test_imputation_widens_the_band():
    copies = holed_copies(draw("fine_gray"), ["x0"])
    widths = [np.ptp(band(fit(one, "fine_gray", TERMS)), axis=0) for one in (copies, *copies)]
    assert (widths[0] > np.mean(widths[1:], axis=0)).all()


def test_without_the_rows_only_a_robust_baseline_is_lost(tmp_path):
    data = draw("fine_gray")
    (results := fit(data, "fine_gray")).save(tmp_path / "plain", remove_data=True)
    assert_allclose(band(load(tmp_path / "plain")), band(results))
    options = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(300) // 3}}
    fit(data, "fine_gray", **options).save(tmp_path / "clustered", remove_data=True)
    with pytest.warns(InferenceWarning, match="rows are not at hand"):
        band(load(tmp_path / "clustered"))


def test_a_model_with_no_variables_has_a_band():
    options = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(300) // 3}}
    results = fit(draw("fine_gray", slopes=(0,)), "fine_gray", **options)
    assert not results.selected
    assert (np.diff(band(results), axis=0) > 0).all()


def test_a_survival_curve_itself_does_not_read_alpha():
    results = fit(draw("cox"), "cox", TERMS)
    assert_allclose(results.predict_survival(NEW, 1, alpha=None), results.predict_survival(NEW, 1))
