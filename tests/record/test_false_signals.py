"""Warnings of what makes noise look significant: rare levels, overdispersion, survey weights."""

import numpy as np
import pandas as pd
import pytest
from helpers import draw, fit, partitioned, real, with_factor

from prosgpv import ProSGPVWarning, prosgpv


@pytest.mark.parametrize("select", ["columns", "terms", "joint"])
@pytest.mark.parametrize(
    ("term", "named"),
    [("g", "'z'"), ("C(g, Sum)", "'z'"), ("flag", "'flag'"), ("x2:flag", "flag")],
)
@pytest.mark.parametrize("rows", [1, 2])
def test_a_term_selected_for_a_row_or_two(select, term, named, rows):
    data = draw().assign(g=np.resize(list("abc"), 300), flag=lambda d: 1.0 * (d.index < rows))
    data.loc[: rows - 1, ["g", "x2"]] = "z", 1.0
    data.loc[: rows - 1, "y"] += 12
    if (term, select) == ("C(g, Sum)", "columns"):
        data["g"] = data["g"].replace({"a": "b"})  # few enough contrasts to be selected together
    with pytest.warns(ProSGPVWarning, match=f"for the sake of levels.*{named}"):
        fit(data, terms=f"x0 + x1 + {term}", select=select)


def test_a_rare_levels_own_column_beside_real_ones():
    data = with_factor()
    data.loc[0, ["g", "y"]] = "z", 15
    with pytest.warns(ProSGPVWarning, match=r"for the sake of levels.*'g' \('z'\)"):
        assert fit(data).selected == ["x0", "g[T.b]", "g[T.c]", "g[T.z]"]


def test_a_rare_level_of_a_real_or_kept_factor_is_not_warned_of():
    data = with_factor()
    data.loc[0, "g"] = "z"
    assert "g" in fit(data, select="joint").selected_terms
    data = draw().assign(g=["z", *np.resize(list("abc"), 299)])
    data.loc[0, "y"] += 12
    assert "g" in fit(data, keep="g").selected_terms


@pytest.mark.filterwarnings("ignore:Left out")
def test_one_house_selects_a_factor():
    with pytest.warns(ProSGPVWarning, match=r"'Misc_Feature' \('Elev'"):
        prosgpv("log(Sale_Price) ~ .", real("modeldata", "ames").fillna("None"), select="joint")


@pytest.mark.parametrize("dask", [False, True])
def test_overdispersed_groups(dask):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=60), "s": rng.binomial(200, rng.beta(2, 2, 60))})
    given = partitioned(data, [0, 25, 60]) if dask else data
    with pytest.warns(ProSGPVWarning, match="cbind are overdispersed"):
        prosgpv("cbind(s, 200 - s) ~ x", given)
    assert not prosgpv("cbind(s, 200 - s) ~ x", given, cov_type="HC0").selected
    sound = data.assign(s=rng.binomial(200, 1 / (1 + np.exp(-data["x"]))))
    assert prosgpv("cbind(s, 200 - s) ~ x", sound).selected == ["x"]


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
@pytest.mark.parametrize("form", ["raw", "whole", "normalized"])
def test_survey_weights(family, form):
    data = draw(family, n=1500)
    weights = np.random.default_rng(0).lognormal(0, 1.1, 1500)
    weights = {"raw": 900 * weights, "whole": (900 * weights).round()}.get(
        form, weights / weights.mean()
    )
    with pytest.warns(ProSGPVWarning, match="look like a survey's.*too small.*cov_type='survey'"):
        fit(data, family, weights=weights)
    assert fit(data, family, weights=weights, cov_type="HC0").selected == ["x0", "x1"]


def test_counts_of_rows_and_precisions_are_not_warned_of():
    titanic = real("datasets", "Titanic")
    assert prosgpv(
        "Survived ~ Class + Sex + Age", titanic, family="binomial", weights="Freq"
    ).selected
    rng, data = np.random.default_rng(0), draw(n=1500)
    precision = 900 * rng.lognormal(0, 1.1, 1500)
    data["y"] = data["x0"] + 30 * rng.normal(size=1500) / np.sqrt(precision)
    assert fit(data, weights=precision).selected == ["x0"]


def test_whole_weights_of_an_oversampled_design():
    with pytest.warns(ProSGPVWarning, match="look like a survey's"):
        fit(draw("binomial"), "binomial", weights=np.resize([1, 50], 300))
    counts = real("MASS", "minn38")  # 168 cells of a table of frequencies
    assert prosgpv("sex ~ hs + phs + fol", counts, family="binomial", weights="f").selected


def test_weights_that_sum_to_one():
    with pytest.warns(ProSGPVWarning, match="Divide the weights by their mean"):
        fit(draw("binomial"), "binomial", weights=np.full(300, 1 / 300), cov_type="HC0")
