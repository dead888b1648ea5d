"""`plot_ph()` draws what R's `plot(cox.zph(fit))` does."""

import json

import numpy as np
import pytest
from helpers import FIXTURES, draw, fit, real
from numpy.testing import assert_allclose

from prosgpv import prosgpv

R = json.loads((FIXTURES / "oracle_effects.json").read_text())["zph"]


@pytest.mark.parametrize("case", R)
def test_residuals_and_smooth_are_rs(case):
    terms, outcome = " + ".join(R[case]), "Surv(time, status)"
    data = real("survival", "veteran").assign(w=1 + np.arange(1, 138) % 3)
    data["within"] = data["age"] * (data["trt"] == 2)
    if case == "entry":
        data, outcome = real("survival", "heart"), "Surv(start, stop, event)"
    formula = f"{outcome} ~ {terms}" + " + strata(trt)" * (case == "strata")
    results = prosgpv(formula, data, keep=terms, weights="w" if case == "weights" else None)
    for term, want in R[case].items():
        ax = results.plot_ph(term)
        ax.figure.canvas.draw()
        points, band = ax.collections
        y = np.sort(points.get_offsets()[:, 1].compressed())
        assert_allclose(y[[0, 19, 49, -1]], want["points"], rtol=1e-5)
        x, smooth = ax.lines[0].get_xydata()[[0, 19, 39]].T
        assert_allclose(smooth, want["smooth"], rtol=1e-5)
        edge = band.get_paths()[0].vertices
        assert_allclose([np.ptp(edge[edge[:, 0] == k, 1]) / 4 for k in x], want["se"], rtol=1e-5)


def test_a_term_is_found_by_any_of_its_names():
    results = fit(draw("cox"), "cox", "bs(x0, df=4) + x1 + x2", select="joint")
    titles = {results.plot_ph(name).get_title() for name in ("bs(x0, df=4)", "x0 (spline)", "x0")}
    assert len(titles) == 1
    with pytest.raises(ValueError, match="term='x2' does not name one selected term.*'x1'"):
        results.plot_ph("x2")


def test_few_event_times_have_no_smooth():
    data = draw("cox").assign(time=lambda d: 1 + (d["time"] > 0.5))
    assert "too few event times" in fit(data, "cox").plot_ph("x0").texts[0].get_text()
