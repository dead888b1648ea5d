"""Each variant of the method against a calculation with statsmodels or scikit-learn."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same, draw, fit
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.linear_model import Lasso

from prosgpv import ProSGPV, prosgpv
from prosgpv.families import FAMILIES
from prosgpv.families.data import Outcome
from prosgpv.sample.resampling import folds
from prosgpv.variance import MODEL_BASED

DATA = draw(n=120, p=8, slopes=(1, -0.5, 0.25))
Z = (DATA - DATA.mean()) / DATA.std()
N, P = 120, 8


def lasso(data, value):
    """Return scikit-learn's lasso at one of glmnet's lambdas, as a function of new rows."""
    X = data.drop(columns="y")
    centre, spread = X.mean(), X.std(ddof=0)
    model = Lasso(value, tol=1e-12).fit((X - centre) / spread, data["y"])
    return model.coef_, lambda new: model.predict((new.drop(columns="y") - centre) / spread)


@pytest.mark.parametrize(
    ("criterion", "penalty"),
    [
        ("gic", lambda df: (df + 2) * np.log(np.log(N)) * np.log(df + 2)),
        ("fan_tang", lambda df: df * np.log(np.log(N)) * np.log(P)),
        ("bic", lambda df: df * np.log(N)),
        ("ebic", lambda df: df * np.log(N) + 2 * np.log(special.comb(P, df))),
    ],
)
def test_criteria(criterion, penalty):
    results = fit(DATA, criterion=criterion)
    want = []
    for value in results.path["lambda"]:
        coef, predict = lasso(Z, value)
        df = np.sum(np.abs(coef) > 1e-10)
        want.append(N * np.log(np.sum((Z["y"] - predict(Z)) ** 2)) + penalty(df))
    assert_allclose(results.path["criterion"], want, rtol=1e-5)
    assert results.lambda_ == results.path["lambda"][np.argmin(want)]


def test_cross_validation():
    results = fit(DATA, criterion="cv", random_state=3)
    fold = folds(
        Outcome(np.zeros(N), N), FAMILIES["gaussian"], MODEL_BASED, 10, np.random.default_rng(3)
    )
    assert list(np.bincount(fold)) == [12] * 10
    for row in results.path.iloc[::15].itertuples(index=False):
        errors = [
            Z["y"][fold == k] - lasso(Z[fold != k], row[0])[1](Z[fold == k]) for k in range(10)
        ]
        assert_allclose(row.criterion, np.mean(np.concatenate(errors) ** 2), rtol=1e-4)
    assert results.path.equals(fit(DATA, criterion="cv", random_state=3).path)
    assert not results.path.equals(fit(DATA, criterion="cv", random_state=4).path)


@pytest.mark.parametrize("value", [0, 0.02, 0.2, 5])
def test_fixed_lambda(value):
    results = fit(DATA, criterion=value)
    assert results.lambda_ == value
    assert results.candidates == list(Z.columns[:-1][lasso(Z, value or 1e-9)[0] != 0])


@pytest.mark.parametrize("rule", ["mean_se", "gvif", "inflated", "deflated", "sigma", 0, 0.3])
def test_null_bounds(rule):
    results = fit(DATA, null_bound=rule, alpha=0.1)
    ols = sm.OLS(Z["y"], sm.add_constant(Z[results.candidates])).fit()
    se, cov = ols.bse.iloc[1:], ols.cov_params().iloc[1:, 1:]
    want = {
        "mean_se": se.mean(),
        "gvif": (se / np.diag(np.linalg.inv(cov / np.outer(se, se)))).mean(),
        "inflated": se.mean() * np.sqrt(np.log(N / P)),
        "deflated": se.mean() / np.sqrt(np.log(N / P)),
        "sigma": np.sqrt(ols.scale) / 12,
    }.get(rule, rule)
    assert_allclose(results.null_bound, want)
    half = stats.norm.ppf(0.95) * se
    assert_allclose(results.screening["upper"], ols.params.iloc[1:] + half)
    assert results.selected == list(se.index[ols.params.iloc[1:].abs() > half + want])
    assert list(results.sgpv == 0) == list(results.screening["selected"])


def test_sis():
    data = draw(n=50, p=200)
    strongest = data.drop(columns="y").corrwith(data["y"]).abs().nlargest(int(50 / np.log(50)))
    results = fit(data, screen="sis")
    assert set(results.candidates) == set(strongest.index)
    assert results.lambda_ is None


def test_unstandardized_screening_is_in_the_data_units():
    results = fit(DATA, stage=1, standardize=False)
    ols = sm.OLS(DATA["y"], sm.add_constant(DATA.drop(columns="y"))).fit()
    assert_allclose(results.screening["estimate"], ols.params.iloc[1:])
    assert_allclose(results.null_bound, ols.bse.iloc[1:].mean())


def test_small_wide_data_stops_at_half_the_rows():
    for seed in range(10):
        assert len(fit(draw(n=30, p=1000, seed=seed, slopes=(3, -3))).candidates) <= 15


@pytest.mark.filterwarnings("ignore:Nearly perfect fit")
@pytest.mark.parametrize(("n", "p"), [(3, 1), (3, 2), (4, 3), (6, 5), (5, 40)])
@pytest.mark.filterwarnings("ignore:Screening dropped")
def test_a_residual_degree_of_freedom_is_left(n, p):
    for seed in range(10):
        assert len(fit(draw(n=n, p=p, seed=seed, slopes=(3,))).candidates) <= n - 2


def test_three_ways_to_call():
    want = prosgpv("y ~ .", DATA, stage=1)
    assert_same(ProSGPV.from_formula("y ~ .", DATA, stage=1).fit(), want)
    assert_same(ProSGPV.from_formula("y ~ .", DATA).fit(stage=1), want)
    assert_same(ProSGPV(DATA["y"], DATA.drop(columns="y"), stage=1).fit(), want)
    bare = ProSGPV(DATA["y"].tolist(), DATA.to_numpy()[:, :-1], stage=1).fit()
    assert bare.selected == [f"x{int(name[1:]) + 1}" for name in want.selected]
    assert_allclose(bare.params, want.params)


def test_the_default_fit_leaves_the_global_generator_alone():
    np.random.seed(1)
    fit(DATA, criterion="cv", inference="split")
    assert np.random.random() == np.random.RandomState(1).random_sample()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"critrion": "bic"}, "Did you mean 'criterion'"),
        ({"criterion": "GIC"}, "Did you mean 'gic'"),
        ({"criterion": -1}, "0 or more"),
        ({"criterion": True}, "criterion=True"),
        ({"null_bound": np.nan}, "null_bound=nan"),
        ({"family": "binomal"}, "Did you mean 'binomial'"),
        ({"family": sm.families.Gamma()}, "family='gamma'"),
        ({"family": sm.families.Binomial(sm.families.links.Probit())}, "logit link only"),
        ({"family": "cox"}, r"Surv\(time, status\)"),
        ({"stage": 3}, "use 1 or 2"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"standardize": "no"}, "True or False"),
        ({"missing": "none"}, "'drop', 'raise'"),
        ({"stage": 1, "screen": "sis"}, "stage=1"),
        ({"stage": 1, "criterion": "bic"}, "runs no lasso"),
        ({"cov_type": "cluster"}, "groups"),
        ({"cov_kwds": {"groups": "x0"}}, "cov_type='cluster'"),
        ({"cov_type": "cluster", "cov_kwds": {"group": "x0"}}, "Did you mean 'groups'"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": np.ones(N)}}, "one cluster"),
        ({"inference": "selective", "criterion": "cv"}, "inference='split'"),
        ({"keep": "x00"}, "Did you mean 'x0'"),
        ({"weights": "x00"}, "Did you mean 'x0'"),
        ({"weights": "x0"}, "negative"),
        ({"weights": np.ones(5)}, "each of the 120 rows"),
        ({"weights": pd.Series(1.0, range(1, N + 1))}, "index of weights"),
        ({"random_state": "a"}, "random_state"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        prosgpv("y ~ .", DATA, **options)


@pytest.mark.parametrize("options", [{"stage": 1}, {"null_bound": "inflated"}, {"criterion": 0}])
def test_options_that_need_more_rows_than_columns(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}=.*rows"):
        fit(draw(n=20, p=40), **options)
