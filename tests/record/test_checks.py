"""Every warning of a fit has a code and a class, and a check that cannot run says so."""

import pickle
import re

import numpy as np
import pytest
from helpers import FIXTURES, ROOT, draw, fit, notes, partitioned

import prosgpv
from prosgpv.checks.base import CHECKS

ROWS = np.arange(300)


def test_the_manual_lists_every_code_with_its_class():
    page = (ROOT / "docs" / "reference" / "warnings.md").read_text(encoding="utf-8")
    listed = set()
    for title, section in re.findall(r"^## `(\w+)`(.*?)(?=^## )", page, re.DOTALL | re.MULTILINE):
        listed |= {(code, title) for code in re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE)}
    assert listed == {(one.code, one.category.__name__) for one in CHECKS if one.category}


@pytest.mark.parametrize(
    ("code", "category", "change", "options"),
    [
        ("left_out", prosgpv.DataWarning, lambda data: data.assign(x5=1), {}),
        ("aliased", prosgpv.DataWarning, lambda data: data.assign(x5=data["x0"]), {}),
        (
            "far_outcome",
            prosgpv.SelectionWarning,
            lambda data: data.assign(y=data["y"].mask(ROWS == 3, 999)),
            {},
        ),
        (
            "few_units",
            prosgpv.InferenceWarning,
            lambda data: data,
            {"cov_type": "cluster", "cov_kwds": {"groups": ROWS % 8}},
        ),
    ],
)
def test_a_warning_has_its_class_and_its_row(code, category, change, options):
    with pytest.warns(category) as caught:
        results = fit(change(draw()), **options)
    assert issubclass(category, prosgpv.ProSGPVWarning)
    assert results.cautions.to_dict("list") == {"code": [code], "text": [str(caught[0].message)]}
    assert pickle.loads(pickle.dumps(results)).cautions.equals(results.cautions)
    assert type(pickle.loads(pickle.dumps(caught[0].message))) is category


def test_a_sound_fit_has_an_empty_table():
    assert fit(draw()).cautions.to_dict("list") == {"code": [], "text": []}


def test_texts_that_were_saved_with_no_code():
    results = prosgpv.load(FIXTURES / "v5-warned.prosgpv")
    assert results.cautions.to_dict("list") == {
        "code": [""],
        "text": ["Left out (constant): 'x5'."],
    }
    assert "Warning: Left out (constant): 'x5'." in notes(results)


def test_dask_lists_only_the_unmade_checks_that_apply():
    data = draw("poisson").assign(w=1 + ROWS % 2)
    counts = notes(fit(partitioned(data, [0, 300]), "poisson", ". - w"))
    linear = notes(fit(partitioned(data, [0, 300]), weights="w"))
    for unmade in ("a row of totals", "in a predictor", "0/1 columns"):
        assert unmade in counts
    for unmade in ("sampling weights", "in the outcome"):
        assert unmade in linear
        assert unmade not in counts
    assert "not checked" not in notes(fit(data, "poisson", weights="w"))


FORMS = {
    "memory": lambda data: data,
    "Dask": lambda data: partitioned(data, [0, 100, 300]),
    "imputed": lambda data: [data, data],
}


@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("code", "family", "change", "options"),
    [
        (
            "row_number",
            "gaussian",
            lambda d: d.sort_values("y", ignore_index=True).assign(k=ROWS),
            {},
        ),
        ("far_outcome", "gamma", lambda d: d.assign(y=d["y"].mask(ROWS == 3, 80)), {}),
        (
            "exposure_as_offset",
            "quasipoisson",
            lambda d: d.assign(t=1 + ROWS / 20),
            {"offset": "t"},
        ),
    ],
)
def test_a_check_is_made_in_every_form_of_data(code, family, change, options, form):
    assert code in set(fit(FORMS[form](change(draw(family))), family, **options).cautions["code"])


def test_costs_with_many_zeros_have_no_far_values():
    data, rng = draw(), np.random.default_rng(0)
    costs = rng.gamma(rng.poisson(0.12 * np.exp(data["x0"] / 2)), 100)
    assert "far_outcome" not in set(fit(data.assign(y=costs), "quasipoisson").cautions["code"])


def test_a_skewed_outcome_that_its_model_explains_is_not_far():
    data = draw("gamma", slopes=(4,))
    assert fit(data, "gamma").cautions.empty


def test_a_measurement_ranked_by_an_ordinal_model_has_no_rare_classes():
    data = draw()
    assert fit(data.assign(y=data["y"].round()), "ordinal").cautions.empty
