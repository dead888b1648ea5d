import numpy as np
import pytest
from helpers import draw, fit
from numpy.testing import assert_allclose

from prosgpv import ProSGPV, study
from prosgpv._types import no_columns
from prosgpv.design.build import from_arrays
from prosgpv.families import FAMILIES
from prosgpv.options import Roles
from prosgpv.sample.standardize import standardize
from prosgpv.selection.refine import _Search


@pytest.mark.parametrize(("n", "p"), [(80, 9), (20, 25)])
def test_update_formulas_against_refits(n, p):
    data, w = study.simulate(n, p, 3, 0.7, random_state=0), np.linspace(1, 3, n)
    rows = from_arrays(data.y, data.X, Roles(weights=w)).data
    support = [6, 1, 4]
    _, table = _Search(standardize(rows, FAMILIES["gaussian"], no_columns())).neighbours(
        np.array(support)
    )

    def rss(columns):
        X = np.column_stack([np.ones(n), data.X[:, columns]]) * np.sqrt(w)[:, None]
        return np.linalg.lstsq(X, data.y * np.sqrt(w), rcond=None)[1][0]

    for out in range(4):
        for into in sorted(set(range(p + 1)) - set(support)):
            columns = support[:out] + support[out + 1 :] + [into] * (into < p)
            assert_allclose(table[out, into], rss(columns) / rss([]))


def test_it_brings_back_what_the_lasso_missed():
    wins = 0
    for seed in range(120):
        data = study.simulate(1000, 50, 10, 0.7, random_state=seed)
        default, refined = (ProSGPV(data.y, data.X, refine=on).fit() for on in (False, True))
        wins += (refined.selected == data.support) - (default.selected == data.support)
        note = next(x for x in refined.summary().extra_txt.splitlines() if "Refinement" in x)
        added, removed = note.split("and removed")
        assert all(repr(x) in added for x in set(refined.selected) - set(default.selected))
        assert all(repr(x) in removed for x in set(default.selected) - set(refined.selected))
    assert wins >= 15


def test_it_respects_keep_and_ignores_units():
    data = draw(slopes=(1, -0.8, 0.15))
    want = fit(data, refine=True, keep="x5").selected
    assert "x5" in want
    assert fit(data * np.logspace(-9, 9, 7), refine=True, keep="x5").selected == want


@pytest.mark.filterwarnings("ignore:Nearly perfect fit")
@pytest.mark.parametrize(("n", "p"), [(3, 1), (4, 9), (30, 1000), (100, 2)])
def test_it_does_not_run_away_on_noise(n, p):
    sizes = [
        len(fit(draw(n=n, p=p, seed=k, slopes=(0,)), refine=True, criterion="ebic").selected)
        for k in range(20)
    ]
    assert np.median(sizes) == 0
    assert max(sizes) <= n / 2
