"""An ordinal model's test of proportional odds, and the intervals of its thresholds and classes."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, draw, fit, holed_copies, notes, real, with_factor
from numpy.testing import assert_allclose
from scipy import special, stats

from prosgpv import load

R = json.loads((FIXTURES / "oracle_reports.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")


def views():
    data = real("carData", "WVS")
    return data.assign(y=data["poverty"].map({"Too Little": 1, "About Right": 2, "Too Much": 3}))


def whole(data, terms, extra="", **options):
    return fit(data, "ordinal", terms + extra, keep=terms, **options)


def case(name):
    if name == "poverty":
        return whole(data := views(), "religion + degree + country + age + gender"), data[::2999]
    if name == "housing":
        data = real("MASS", "housing")
        data["y"] = data["Sat"].map({"Low": 1, "Medium": 2, "High": 3})
        return whole(data, "Infl + Type + Cont", weights="Freq"), data[::69]
    data = real("MASS", "birthwt").assign(y=lambda d: np.digitize(d["bwt"], [2300, 2900, 3500]))
    return whole(data, "lwt + smoke", " + offset(age / 50)"), data[::99]


@pytest.mark.parametrize("name", R["ordinal"])
def test_all_are_those_of_rs_ordinal_package(name):
    (results, new), want = case(name), R["ordinal"][name]
    assert list(results.po_test().columns) == ["statistic", "df", "pvalue"]
    assert_allclose(results.po_test(), want["tests"], rtol=1e-6, atol=1e-7)
    ends = results.conf_int(thresholds=True).loc[results.thresholds.index]
    assert_allclose(ends, np.array(want["thresholds"])[:, 1:], atol=1e-6)
    row = next(row for row in results.summary().tables[2].body if row[0].startswith("threshold"))
    assert_allclose([row[k].value for k in (2, 5, 6)], want["thresholds"][0], atol=1e-6)
    got = results.get_prediction(new)
    shown = np.column_stack([np.ravel(values) for values in want["predictions"].values()])
    assert_allclose(got.summary_frame(), shown, atol=1e-6)
    pd.testing.assert_frame_equal(got.predicted_mean, results.predict(new))
    assert list(got.conf_int().index) == [(k, c) for k in new.index for c in got.se_mean.columns]


def test_clustered_thresholds_are_those_of_rs_sandwich(tmp_path):
    groups = {"groups": np.arange(1, 5382) // 100, "use_correction": False}
    results = whole(views(), "country + age", cov_type="cluster", cov_kwds=groups)
    results.save(tmp_path / "fit", remove_data=True)
    ends = load(tmp_path / "fit").conf_int(thresholds=True)[-2:]
    std_err = (ends[1] - ends[0]) / 2 / special.ndtri(0.975)
    assert_allclose(std_err, R["clustered_thresholds"], rtol=1e-4, atol=1e-8)


def test_pooled_thresholds_follow_rubins_rules():
    copies = holed_copies(draw("ordinal", 2000).assign(x0=lambda d: d["x0"] + 5), ["x0"], 20)
    fits, pooled = [whole(copy, "x0 + x1") for copy in copies], whole(copies, "x0 + x1")
    within = np.mean([one._record.threshold_errors(0.05)["std_err"] ** 2 for one in fits], axis=0)
    between = np.var([one.thresholds for one in fits], axis=0, ddof=1)
    got = pooled._record.threshold_errors(0.05)
    assert_allclose(got["std_err"] ** 2, within + 1.05 * between, rtol=1e-6, atol=1e-12)
    assert ((got[1] - got[0]) / 2 / got["std_err"]).between(1.97, 2.1).all()


def test_the_linear_predictor_has_an_interval():
    results, new = whole(draw("ordinal"), "x0"), {"x0": [2.0]}
    got = results.get_prediction(new, which="linear").conf_int()
    assert_allclose(got, 2 * results.conf_int(), atol=1e-10)


def test_a_term_that_fails_is_named_wherever_its_odds_ratio_is_shown():
    results = case("poverty")[0]
    for text in (notes(results), results.table().attrs["note"], results._repr_html_()):
        assert "The odds are not proportional for 'country':" in text.replace("&#x27;", "'")
    assert "not proportional" not in notes(case("housing")[0])


def test_an_empty_cell_gets_the_score_test():
    data = with_factor("ordinal").query("not (g == 'a' and y == 1)")
    results = whole(data, "g")
    table = results.po_test()
    assert "For 'g' it is a score test" in table.attrs["note"]
    # Freeing the only factor saturates the model, so the score test is Pearson's.
    expected = results.predict().groupby(data["g"]).sum()
    chi2 = stats.chisquare(pd.crosstab(data["g"], data["y"]), expected, axis=None).statistic
    assert_allclose(table["statistic"], chi2, rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_units_order_and_repeated_rows_do_not_change_a_robust_test(scale):
    data, terms = with_factor("ordinal").assign(id=range(300)), "x0 + g"
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "id", "use_correction": False}}
    want = whole(data, terms, **options).po_test()
    other = pd.concat([data] * 3).sample(frac=1, random_state=0).eval(f"x0 = (x0 + 99) * {scale}")
    got = whole(other.assign(y=-other["y"]), terms, weights=np.full(900, scale), **options)
    assert_allclose(got.po_test(), want, rtol=1e-5, atol=1e-8)
    assert_allclose(want, whole(data, terms).po_test(), rtol=0.15, atol=0.05)


def test_with_nothing_to_test():
    data = draw("ordinal")
    assert fit(data, "ordinal", "x4 + x5").po_test().empty
    table = fit(data.assign(y=1 * (data["y"] > 1)), "ordinal").po_test()
    assert table["pvalue"].isna().all()
    assert "nothing to test" in table.attrs["note"]


@pytest.mark.parametrize("lacking", [0, 2, 4])
def test_a_class_that_the_fitting_half_lacks(lacking):
    data = draw("ordinal").assign(y=lambda d: d["y"] + (d["y"] >= lacking))
    data.loc[0, "y"] = lacking
    fits = (fit(data[: 300 - k], "ordinal", inference="split", random_state=k) for k in range(20))
    results = next(one for one in fits if 0 not in one.resid.index)
    frame = results.get_prediction(data[:1]).summary_frame().loc[0]
    assert frame["mean"][lacking] == 0
    assert np.isnan(frame["mean_ci_upper"][lacking])
    assert frame.drop(lacking).notna().all(axis=None)
    assert (results.po_test()["df"] == 2).all()
    assert "threshold" in str(results.summary())


def test_results_of_the_last_release_say_what_they_lack():
    results = load(FIXTURES / "0.3.0" / "ordinal.prosgpv")
    assert_allclose(results.po_test(), whole(with_factor("ordinal", 120), "x0 + g").po_test())
    with pytest.raises(ValueError, match="earlier release.*Fit the model again"):
        results.get_prediction()


def test_a_separated_level_hides_no_departure():
    data = views()
    data.loc[data.index[data["y"] == 3][:3], "country"] = "Rare"
    results = whole(data, "country + age")
    assert not results.converged
    assert "not proportional for 'country'" in notes(results)
    assert "Rare" not in " ".join(ax.get_title() for ax in results.plot_diagnostics().axes)


def test_the_factor_of_the_clusters_has_no_test():
    results = whole(views(), "country + age", cov_type="cluster", cov_kwds={"groups": "country"})
    assert list(results.po_test()["pvalue"].isna()) == [True, False]


def test_format_8_does_not_pass_off_its_thresholds_errors_as_robust():
    results = load(FIXTURES / "v8-ordinal-robust.prosgpv")
    assert_allclose(
        results.bse, fit(draw("ordinal", 100), "ordinal", cov_type="HC0").bse, atol=1e-8
    )
    assert "threshold 0|1" in str(results.summary())
    with pytest.raises(ValueError, match="earlier release"):
        results.conf_int(thresholds=True)
