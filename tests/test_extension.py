"""A family and a variance estimator that live outside the package pass its behaviour tests."""

import pickle
from dataclasses import replace

import helpers
import numpy as np
import pytest
import statsmodels.api as sm
import test_behaviour
from helpers import assert_same, holed_copies, partitioned
from numpy.testing import assert_allclose
from scipy import special, stats
from test_behaviour import *  # noqa: F403

from prosgpv.families import FAMILIES
from prosgpv.families.base import Response
from prosgpv.families.glm import GLM
from prosgpv.families.metrics import calibration_slope
from prosgpv.families.parts import Kind, Link
from prosgpv.variance import VARIANCES
from prosgpv.variance.sandwich import Sandwich, cross_products
from prosgpv.variance.unit_sums import UnitSums

# The probit has no prior, so the many candidates of wide data separate its classes, as it says.
pytestmark = pytest.mark.filterwarnings("ignore:The refit of the candidates did not converge")


class Probit(GLM):
    name, title, headline = "probit", "probit regression", ("deviance", "aic")
    kind = Kind("probability", has_events=True, two_classes=True, balanced=True)
    link = Link("probit", special.ndtr, stats.norm.pdf)

    def read(self, columns):
        return Response({"y": columns[0].numbers(self.name)})

    def kernel(self, eta, y):
        return y * special.log_ndtr(eta) + (1 - y) * special.log_ndtr(-eta)

    def unit_score(self, eta, y):
        return y * mills(eta) - (1 - y) * mills(-eta)

    def unit_information(self, eta):
        return mills(eta) * mills(-eta)

    def initial_intercept(self, outcome):
        return special.ndtri(np.average(outcome.y, weights=outcome.w))

    def fit_at(self, data, best):  # a nuisance parameter that no other code could interpret
        return replace(super().fit_at(data, best), nuisance=np.array([1.0, 2.0, 3.0]))

    def metrics(self, predicted):
        return {"calibration_slope": calibration_slope(self, predicted, predicted.outcome)}

    def statsmodels_family(self, families):
        return families.Binomial(families.links.Probit())


def mills(eta):
    return np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2))


class TwoWay(Sandwich):
    """Cameron, Gelbach and Miller's estimate, with no small-sample factor."""

    name, has_clusters = "two-way", True

    @classmethod
    def read(cls, cov_kwds):
        return {"groups": cov_kwds["first"], "second clusters": cov_kwds["second"]}

    def clusters(self, outcome):
        return None if outcome.groups is None else outcome.groups[:, 0]

    def partial(self, rows, outcome):
        first, second = outcome.groups.T
        cells = first * 1_000_003 + second
        return tuple(UnitSums.of(labels, rows, cross_products) for labels in (first, second, cells))

    def finish(self, total):
        first, second, cells = (sums.result() for sums in total)
        return first + second - cells


def two_way(n):
    labels = {"first": np.arange(n) // 2, "second": np.arange(n) // 3}
    return {"cov_type": "two-way", "cov_kwds": labels}


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(FAMILIES, "probit", Probit())
    monkeypatch.setitem(VARIANCES, "two-way", TwoWay)


@pytest.fixture(params=["probit", "gaussian", pytest.param("cox", marks=pytest.mark.exhaustive)])
def family(request, monkeypatch):
    """The probit family with its usual errors, or one of ours with two-way errors."""

    def draw(family="gaussian", *arguments, **options):
        return original("binomial" if family == "probit" else family, *arguments, **options)

    def fit(data, family="gaussian", terms=".", **options):
        if family != "probit" and "cov_type" not in options:
            labels = two_way(max(data.index) + 1)["cov_kwds"]
            kept = {name: values[data.index] for name, values in labels.items()}
            options |= {"cov_type": "two-way", "cov_kwds": kept}
        return helpers.fit(data, family, terms, **options)

    original = helpers.draw
    for module in (helpers, test_behaviour):
        monkeypatch.setattr(module, "draw", draw)
    monkeypatch.setattr(test_behaviour, "fit", fit)
    return request.param


def test_the_toys_against_statsmodels():
    data = helpers.draw("binomial").assign(a=np.arange(300) // 10, b=np.arange(300) % 25)
    X, groups = sm.add_constant(data[["x0", "x1"]]), data[["a", "b"]].to_numpy()
    got = helpers.fit(data, "probit", ". - a - b")
    want = sm.GLM(data["y"], X, sm.families.Binomial(sm.families.links.Probit())).fit(tol=1e-12)
    assert_allclose(got.get_prediction(data).se_mean, want.get_prediction(X).se_mean, atol=1e-7)

    got = helpers.fit(data, cov_type="two-way", cov_kwds={"first": "a", "second": "b"})
    keywords = {"groups": groups, "use_correction": False}
    want = sm.OLS(data["y"], X).fit(cov_type="cluster", cov_kwds=keywords)
    assert_allclose(got.cov_params(), want.cov_params(), atol=1e-12)
    assert "Second clusters:" in str(got.summary())


def test_the_toys_together_with_every_later_stage():
    data = helpers.draw("binomial", 600).assign(a=np.arange(600) // 6, b=np.arange(600) % 50)
    options = {"cov_type": "two-way", "cov_kwds": {"first": "a", "second": "b"}, "refine": True}
    want = helpers.fit(data, "probit", **options)
    assert want.selected == ["x0", "x1"]
    assert_same(helpers.fit(partitioned(data, [0, 200, 600]), "probit", **options), want, 1e-6)
    pooled = helpers.fit(holed_copies(data, ["x4"], 2), "probit", **options)
    assert_allclose(pickle.loads(pickle.dumps(pooled)).bse, want.bse, rtol=1e-6, atol=1e-9)
    selective = helpers.fit(data, "probit", inference="selective", **options).conf_int()
    assert (selective[0] <= want.conf_int()[0] + 1e-9).all()
    assert (want.term_tests()["pvalue"] < 1e-6).all()
    for method in ("subsample", "bootstrap"):
        assert want.stability(3, method=method, progress=False).columns["x0"] == 1
    for validation in (want.validate(folds=3, repeats=1, progress=False), want.validate(data)):
        assert 0.8 < validation.metrics["estimate"]["calibration_slope"] < 1.2


def test_a_negative_variance_is_no_standard_error(monkeypatch):
    monkeypatch.setattr(TwoWay, "finish", lambda self, total: -total[0].result())
    with pytest.raises(ValueError, match="negative variance"):
        helpers.fit(helpers.draw(), **two_way(300))
