"""The published algorithm's answer stands, but the user is told when it misleads."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import draw, fit, notes, real, with_factor

from prosgpv import ProSGPVWarning, datasets, prosgpv


def test_a_near_duplicate_pair_empties_the_model():
    rng, n = np.random.default_rng(5), 3000
    minutes = rng.normal(200, 50, n).round(1)
    data = pd.DataFrame({"calls": rng.normal(size=n), "plan": rng.integers(0, 2, n)})
    data = data.assign(minutes=minutes, charge=(minutes * 0.085).round(2))
    data["y"] = data["calls"] + data["plan"] + 0.008 * (minutes - 200) - 1 + rng.normal(size=n)
    with pytest.warns(
        ProSGPVWarning, match="'calls'.*'minutes' and 'charge' are near.*refine=True"
    ):
        assert fit(data).selected == []
    assert {"calls", "plan"} < set(fit(data, refine=True).selected)


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
@pytest.mark.parametrize("options", [{}, {"cov_type": "HC0"}, {"select": "joint"}])
def test_correlated_candidates_fail_together(family, options):
    data = draw(family, 150, 6, slopes=(1.5,))
    size = data.pop("x0")
    data = data.assign(**{f"x{j}": size + 0.05 * data[f"x{j}"] for j in range(1, 6)})
    with pytest.warns(ProSGPVWarning, match="Screening dropped.*refine=True"):
        assert fit(data, family, stage=1, **options).selected == []
    assert len(fit(data, family, stage=1, refine=True, **options).selected) == 1


def test_sound_fits_stay_quiet(tehran):
    assert "Warning" not in notes(prosgpv("V9 ~ .", tehran))
    assert "Warning" not in notes(prosgpv("target ~ .", datasets.load_diabetes()))


@pytest.mark.filterwarnings("ignore:Screening dropped")
@pytest.mark.parametrize("options", [{}, {"refine": True}, {"stage": 1}])
def test_separation(options):
    data = draw("binomial", 100)
    with pytest.warns(ProSGPVWarning, match="Separation.*'x0'"):
        assert fit(data.assign(y=data["x0"] > 0), "binomial", **options).selected == ["x0"]
    with pytest.warns(ProSGPVWarning, match="Separation.*'rare'"):
        fit(data.assign(rare=data["y"] * (data.index < 60)), "binomial", **options)


def test_a_row_number_is_selected():
    data = draw().sort_values("y", ignore_index=True).assign(obs=np.arange(1, 301))
    with pytest.warns(ProSGPVWarning, match="'obs' was selected, and looks like a row number"):
        fit(data)
    assert "obs" in fit(data, terms="obs + x0").selected


def test_the_summary_says_what_a_level_is_compared_with():
    data = with_factor().assign(site=np.resize(["Aalen", "Bonn", "Celle"], 300))
    results = fit(data.assign(y=data["y"] + 3 * (data["site"] == "Celle")))
    assert "of 'site' are compared with 'Aalen', 'Bonn' taken together" in notes(results)
    assert "select='joint'" in notes(results)


@pytest.mark.parametrize(
    ("labels", "advice"),
    [
        (["Alive", "Dead"], "'Dead'"),
        (["no relapse", "relapse"], "'relapse'"),
        (["A", "B"], "<the event's label>"),
    ],
)
def test_advice_names_the_event_only_where_it_is_plain(labels, advice):
    data = draw("cox")
    with pytest.raises(ValueError, match=f"status == {advice}"):
        fit(data.assign(status=np.array(labels)[data["status"]]), "cox")


@pytest.mark.filterwarnings("ignore:The counts are overdispersed", "ignore:Screening dropped")
def test_an_exposure_given_as_an_offset():
    data = draw("poisson").assign(years=np.linspace(1, 25, 300))
    data["y"] = np.random.RandomState(0).poisson(data["years"] * np.exp(data["x0"] / 2))
    with pytest.raises(ValueError, match="offset 'days'.*log.*exposure="):
        fit(data.assign(days=data["years"] * 365), "poisson", "x0", offset="days")
    with pytest.warns(ProSGPVWarning, match="than its log does.*exposure="):
        fit(data, "poisson", "x0", offset="years")


def cautions_of(*args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        prosgpv(*args, **options)
    return " ".join(str(warning.message) for warning in caught)


def test_columns_that_separate_only_together():
    data = draw().assign(y=lambda d: (d["x0"] + 0.2 * d["x1"] > 0) * 1)
    said = cautions_of("y ~ x0 + x1", data, family="binomial", keep="x1")
    assert "by 'x0', 'x1' together" in said
    data["y"] = (data["x0"] > 0) * 1
    assert "by 'x0'." in cautions_of("y ~ x0 + x1", data, family="binomial", keep="x1")


def test_a_gene_that_does_not_separate_is_not_said_to():
    genes = real("dslabs", "tissue_gene_expression")
    genes["y"] = (genes["y"] == "endometrium") * 1
    assert "by 'x.FBN1'." not in cautions_of("y ~ .", genes, family="binomial")


@pytest.mark.parametrize("clusters", [3, 12])
def test_small_clustered_errors_are_not_blamed_on_separation(clusters):
    data = draw("binomial", 1200).sort_values(["y", "x0"])  # so the clusters are all alike
    options = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(1200) % clusters}}
    assert "eparation" not in cautions_of("y ~ x0", data, family="binomial", **options)


def test_the_cells_of_a_frequency_table_are_not_rare():
    cells = pd.DataFrame({"arm": [*"aaabbb"], "y": [1, 2, 3] * 2})
    cells["n"] = [290, 170, 140, 130, 170, 310]
    assert not cautions_of("y ~ arm", cells, family="ordinal", weights="n")
    cells["n"] = [290, 1, 140, 130, 2, 310]
    assert "3 rows or fewer: 2" in cautions_of("y ~ arm", cells, family="ordinal", weights="n")

    rows = [(g, h, y) for g in "ab" for h in range(3) for y in (0, 1)] + [("c", 0, 0), ("c", 0, 1)]
    cells = pd.DataFrame(rows, columns=["g", "h", "y"]).assign(n=[50] * 12 + [20, 180])
    assert not cautions_of("y ~ g + h", cells, family="binomial", weights="n")


def test_kept_unit_effects_get_a_note_and_one_treated_unit_a_warning():
    data = draw().assign(unit=np.arange(300) % 20)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}
    results = fit(data, terms="x0 + C(unit)", keep="C(unit)", **options)
    assert "Each level of 'C(unit)' rests on a few" in notes(results)
    data["treated"] = (data["unit"] == 0) * (data.index > 150) * 1
    with pytest.warns(ProSGPVWarning, match="errors of 'treated' rest on fewer than five clusters"):
        fit(data, terms="x0 + treated + C(unit)", keep="C(unit) + treated", **options)


@pytest.mark.parametrize(
    ("higher", "lower"),
    [
        *((square, "x2") for square in ("I(x2**2)", "np.square(x2)", "I(x2 * x2 / 100)")),
        ("I(center(x2)**2)", "center(x2)"),
        ("np.power(x2, 3)", "I(x2**2)"),
        ("I(np.exp(x2)**2)", "np.exp(x2)"),
        ("x2:x3", "x3"),
        ("I(x2 * x3)", "x3"),
    ],
)
def test_a_term_without_its_lower_order_term(higher, lower):
    terms = f"x0 + x1 + {lower} + {higher}"
    assert "depends on where a variable's zero" in notes(fit(draw(), terms=terms, keep=higher))
    assert "zero lies" not in notes(fit(draw(), terms=terms, keep=[higher, lower]))


@pytest.mark.parametrize("terms", ["np.exp(x2) + x2", "I(x2**2) + np.exp(x2)", "I(x2**2) + x3"])
def test_other_terms_are_not_of_lower_order(terms):
    results = fit(draw(), terms=f"x0 + x1 + {terms}", keep=terms.split(" + ")[0])
    assert "zero lies" not in notes(results)


def test_kept_states_of_a_real_panel_are_not_warned_of():
    options = {"keep": "C(state) + C(year)", "cov_type": "cluster", "cov_kwds": {"groups": "state"}}
    formula = "log(gsp) ~ log(emp) + C(state) + C(year)"
    assert not cautions_of(formula, real("plm", "Produc"), **options)
