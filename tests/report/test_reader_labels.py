"""`labels=` in the table and the forest plot."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, confounded, fit, in_groups, with_factor

from prosgpv import ProSGPVWarning, load, prosgpv

NAMES = {"x0": "Age", "x2": "Weight", "x3": "Height", "g": "Site", "d": "Drug", "y": "Pain"}
LEVELS = ["g[T.a]", "g[T.b]", "g[T.c]"]


def texts(ax):
    return [ax.get_title(), *(text.get_text() for text in [*ax.get_yticklabels(), *ax.texts])]


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x0 * g + x2:x3", {}),
        ("bs(x0, df=4) * g + center(x2) * x3", {}),
        ("x0 + I(x0**2) + C(g, Sum) * x2", {}),
        ("te(cr(x0, df=3), cr(x2, df=3), constraints='center') + np.exp(x3)", {}),
        ("d * x2 + x0 + g", {"treatment": "d"}),
        ("x0 + x2", {"absorb": "g"}),
        ("x0 + x2", {"random": " + (1 + x0 | g)"}),
    ],
)
@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
def test_labels_give_what_renaming_the_data_would(terms, options):
    data = with_factor().assign(d=confounded(n=300)["d"])
    if "random" in options:
        data = in_groups()

    def renamed(text):
        return re.sub(r"\b(x\d|[gdy])\b", lambda found: NAMES[found[0]], text)

    def fitted(rows, name):
        given = {key: name(value) for key, value in options.items()}
        given |= {} if "treatment" in given else {"keep": name(terms)}
        return prosgpv(name(f"y ~ {terms}") + given.pop("random", ""), rows, **given)

    got, want = fitted(data, str), fitted(data.rename(columns=NAMES), renamed)
    before = got.table()
    for per in (None, "sd"):
        pd.testing.assert_frame_equal(got.table(per=per, labels=NAMES), want.table(per=per))
        assert got.table(per=per, labels=NAMES).attrs == want.table(per=per).attrs
    assert texts(got.plot_forest(labels=NAMES)) == texts(want.plot_forest())
    pd.testing.assert_frame_equal(got.table(), before)


def test_terms_and_levels_have_labels_of_their_own():
    terms = "np.exp(x2) + x0 * C(g)"
    results = fit(with_factor(), terms=terms, keep=terms)
    labels = {"exp(x2)": "Dose", "x0": "x2", "x2": "x0"} | dict(zip(LEVELS, "PQR", strict=True))
    table = results.table(labels=pd.Series(labels), per={"x0": 10})
    assert list(table["term"].unique()) == ["Dose", "x2", "g", "x2 × g"]
    assert list(table["level"][1:5]) == ["per 10, at g = P", "P", "Q", "R"]
    assert list(table["level"][5:]) == ["Q, per 10 of x2", "R, per 10 of x2"]


def test_a_label_is_shown_as_it_is_written():
    name = r"Cost in $, \1 or $^2$ (x2)"
    ax = fit(with_factor()).plot_forest(labels={"x0": name, "x2": "no"})
    ax.figure.canvas.draw()
    assert name.replace("$", r"\$") in texts(ax)


def test_a_codebook_may_hold_more_but_a_misspelling_is_warned_of():
    results = fit(with_factor().rename(columns={"x0": "weight"}))
    codebook = {"x5": "unselected", "id": "not offered", "g": " ", "weight": None, "x2": np.nan}
    pd.testing.assert_frame_equal(results.table(labels=codebook), results.table())
    with pytest.warns(ProSGPVWarning, match="'wieght', which is not in this model.*'weight'"):
        results.table(labels={"wieght": "Weight"})
    with pytest.raises(TypeError, match="labels must be a dict"):
        results.table(labels=["Weight"])
    with pytest.raises(TypeError, match=r"labels\['g'\] must be text.*g\[T.level\]"):
        results.table(labels={"g": {"a": "A"}})


@pytest.mark.parametrize("release", ["0.1.0", "0.3.0"])
def test_results_of_earlier_releases_take_labels(release):
    results = load(FIXTURES / release / "binomial-no-data.prosgpv")
    assert {"Age", "Site"} <= set(results.table(labels=NAMES)["term"])
