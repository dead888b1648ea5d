"""`refit` against a real statsmodels formula fit of the selected model."""

import copy
import inspect
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import draw, fit, partitioned, with_factor
from numpy.testing import assert_allclose
from statsmodels.stats.diagnostic import het_breuschpagan

from prosgpv import ProSGPV

pytestmark = pytest.mark.filterwarnings("ignore")

TERMS = "g + x0 + x0:g + np.exp(x2):x4"  # in the order that both patsy and we give them
GLMS = {
    "binomial": lambda res: (sm.families.Binomial(), {}),
    "poisson": lambda res: (sm.families.Poisson(), {}),
    "negative_binomial": lambda res: (sm.families.NegativeBinomial(alpha=1 / res.theta), {}),
    "quasipoisson": lambda res: (sm.families.Poisson(), {"scale": "X2"}),
    "quasibinomial": lambda res: (sm.families.Binomial(), {"scale": "X2"}),
    "gamma": lambda res: (sm.families.Gamma(sm.families.links.Log()), {}),
}
# These tell how the estimates were found, or destroy the results.
NOT_COMPARED = {"fit_history", "method", "mle_settings", "cov_kwds", "remove_data", "initialize"}
NOT_COMPARED |= {"save", "load", "get_distribution", "covariance_type"}


def pair(family, cov_type, weighted=False):
    """Our results, and statsmodels' own, for one table."""
    data = with_factor(family, 200).assign(site=np.arange(200) % 12, w=np.resize([1, 2], 200))
    options = {"cov_type": cov_type}
    if cov_type == "cluster":
        options["cov_kwds"] = {"groups": data["site"].to_numpy()}
    weights = data["w"] if weighted else None
    res = fit(data, family, TERMS, keep=TERMS, weights=weights, **options)
    if family == "cox":
        model = smf.phreg(f"time ~ {TERMS}", data, status="status", ties="efron")
        return data, res, model.fit()
    if family == "gaussian":
        model = smf.ols(res.formula, data)
        if weighted:
            model = smf.wls(res.formula, data, weights=weights)
        return data, res, model.fit(**options)
    kind, more = GLMS[family](res)
    model = smf.glm(res.formula, data, family=kind, var_weights=weights)
    real = model.fit(tol=1e-12, use_t=res.refit.use_t, **options, **more)
    return data, res, real


def calls(data):
    """Arguments for the public methods that need them."""
    new, extra = data.head(7), data[["x3"]].to_numpy()
    return {
        "predict": lambda r: r.predict(exog=new),
        "get_prediction": lambda r: r.get_prediction(new).summary_frame(),
        "t_test": lambda r: r.t_test("x0 = 1").summary_frame(),
        "f_test": lambda r: vars(r.f_test("x0 = 0, g[T.b] = 0")),
        "wald_test": lambda r: vars(r.wald_test("x0 = 0, g[T.b] = 0", scalar=True)),
        "wald_test_terms": lambda r: r.wald_test_terms(scalar=True).table,
        "t_test_pairwise": lambda r: r.t_test_pairwise("g").result_frame,
        "score_test": lambda r: tuple(r.score_test(extra)),
        "get_influence": lambda r: r.get_influence().summary_frame(),
        "get_margeff": lambda r: r.get_margeff().summary_frame(),
        "get_robustcov_results": lambda r: r.get_robustcov_results().predict(new),
        "info_criteria": lambda r: r.info_criteria("aic"),
        "compare_f_test": lambda r: r.compare_f_test(smf.ols("y ~ x0", data).fit()),
        "compare_lr_test": lambda r: r.compare_lr_test(smf.ols("y ~ x0", data).fit()),
        "compare_lm_test": lambda r: r.compare_lm_test(smf.ols("y ~ x0", data).fit()),
        "summary": lambda r: len(r.summary().tables),
        "summary2": lambda r: len(r.summary2().tables),
        "plot_added_variable": lambda r: r.plot_added_variable("x0").axes[0].lines[0].get_xydata(),
        "plot_partial_residuals": lambda r: bool(r.plot_partial_residuals("x0")),
        "plot_ceres_residuals": lambda r: bool(r.plot_ceres_residuals("x0")),
    }


def use(results, name, special):
    if name in special:
        return special[name](results)
    value = getattr(results, name)
    return value() if inspect.isroutine(value) else value


def assert_alike(got, want, name, tolerance):
    if isinstance(want, dict):
        for key in want:
            assert_alike(got[key], want[key], f"{name} {key}", tolerance)
    elif isinstance(want, tuple | list):
        for one, other in zip(got, want, strict=True):
            assert_alike(one, other, name, tolerance)
    elif isinstance(want, str | None):
        assert got == want, name
    elif isinstance(want, pd.DataFrame | pd.Series | np.ndarray) or np.isscalar(want):
        if hasattr(want, "axes"):
            assert list(map(list, got.axes)) == list(map(list, want.axes)), name
        got, want = np.asarray(got, float), np.asarray(want, float)
        assert_allclose(got, want, rtol=tolerance, atol=tolerance, err_msg=name)
    else:
        assert type(got).__name__ == type(want).__name__, name


@pytest.mark.parametrize(
    ("family", "cov_type", "weighted"),
    [
        *((family, "nonrobust", False) for family in ["gaussian", "cox", *GLMS]),
        *((family, "cluster", False) for family in ["gaussian", "poisson", "quasibinomial"]),
        *((family, "HC0", False) for family in ["gaussian", "quasipoisson"]),
        *((family, "nonrobust", True) for family in ["gaussian", "gamma"]),
    ],
)
@pytest.mark.sampled
def test_every_public_attribute_and_method(family, cov_type, weighted, monkeypatch):
    if family == "binomial":  # statsmodels has no Firth's prior
        monkeypatch.setattr(
            "prosgpv.families.binomial.firth_estimate",
            lambda family, data, start, cov: family.maximize_likelihood(data, start),
        )
    data, res, real = pair(family, cov_type, weighted)
    special, compared = calls(data), 0
    for name in dir(real):
        if name.startswith("_") or name in NOT_COMPARED:
            continue
        try:
            want = use(real, name, special)
        except (TypeError, ValueError, AttributeError, NotImplementedError):
            continue  # statsmodels cannot do it either
        assert_alike(use(res.refit, name, special), want, name, 1e-4)
        compared += 1
    assert compared >= 25


@pytest.mark.parametrize(
    ("terms", "typ"),
    [
        *((terms, typ) for terms in (TERMS, "C(g, Sum) * bs(x0, df=3)") for typ in (1, 2, 3)),
        *(("u + u:x2 + x0 + g:x0", typ) for typ in (2, 3)),  # patsy has another order
    ],
)
def test_anova(terms, typ):
    data = with_factor().assign(u=lambda d: d["x3"] > 0)
    res = fit(data, terms=terms, keep=terms)
    real = smf.ols(res.formula, data).fit()
    got, want = (sm.stats.anova_lm(one, typ=typ) for one in (res.refit, real))
    assert_allclose(got, want.loc[got.index, got.columns], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "cox"])
def test_terms_that_lost_columns_predict_from_a_table(family):
    data = with_factor(family).assign(u=lambda d: d["x3"] > 0)
    keep = ["bs(x2, df=4)[1]", "g[T.c]", "bs(x2, df=4)[2]:g[T.b]", "x4:u"]
    res = fit(data, family, "x0 + bs(x2, df=4) * g + x4 * u", keep=keep)
    X, new = res.model.exog, data.copy()
    assert_allclose(patsy.dmatrix(res.refit.model.data.design_info, data), X, atol=1e-12)
    new.loc[3, "g"] = None
    for refit in (res.refit, pickle.loads(pickle.dumps(res.refit)), copy.deepcopy(res.refit)):
        if family == "cox":
            assert_allclose(refit.predict(exog=data).predicted_values, X @ res.params, atol=1e-10)
        else:
            assert_allclose(refit.predict(new), res.predict(new), atol=1e-10)
    assert "bs(x2, df=4)[1]" in res.refit.model.formula


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_design_matrix_is_taken_too(family):
    res = fit(with_factor(family), family, TERMS, keep=TERMS)
    X, want = res.model.exog[:5], res.fittedvalues[:5]
    named = pd.DataFrame(X, columns=res.params.index)
    for given in (X, X.tolist(), named, pd.DataFrame(X), named.add_prefix("my ")):
        assert_allclose(res.refit.predict(given), want, atol=1e-10)
        assert_allclose(res.refit.get_prediction(given).predicted_mean, want, atol=1e-10)
    assert_allclose(res.refit.predict(named.iloc[0]), want[:1], atol=1e-10)


def test_arrays_and_the_null_model():
    data = draw()
    res = ProSGPV(data["y"], data[["x0", "x1"]].to_numpy()).fit()
    assert list(sm.stats.anova_lm(res.refit).index) == ["x1", "x2", "Residual"]
    data = draw(slopes=(0,))
    assert_allclose(fit(data).refit.predict(data[:2]), data["y"].mean(), atol=1e-12)


def test_the_model_has_its_matrices(any_family):
    data = draw(any_family)
    res = fit(data, any_family, "x0 + x1", keep="x0 + x1")
    assert_allclose(res.model.exog[:, -2:], data[["x0", "x1"]], atol=1e-12)
    assert_allclose(res.model.endog, data.get("y", data.get("time")), atol=1e-12)
    assert pickle.loads(pickle.dumps(res.model)) == (res.model.endog_names, list(res.params.index))


def test_diagnostics_take_the_model():
    data = draw()
    res, real = fit(data), smf.ols("y ~ x0 + x1", data).fit()
    got, want = (het_breuschpagan(r.resid, r.model.exog) for r in (res, real))
    assert_allclose(got, want, atol=1e-10)
    on_dask = fit(partitioned(data, [0, 100, 300]))
    assert on_dask.model.exog_names == real.model.exog_names
    with pytest.raises(AttributeError, match="model.exog.*Dask"):
        _ = on_dask.model.exog


def test_pickles_name_the_same_module_in_every_release():
    stream = pickle.dumps(fit(draw()).refit, protocol=0)
    assert b"prosgpv.results.formula_fit\nFormulaData" in stream
    assert b"prosgpv.results.formula_fit\nOLSResults" in stream


def test_ordinal_thresholds_cost_degrees_of_freedom():
    assert fit(draw("ordinal"), "ordinal").df_resid == 300 - 2 - 3  # as MASS::polr


def test_a_design_frame_whose_columns_keep_the_variables_names():
    data = draw().assign(x1=lambda frame: np.exp(frame["x1"]))
    res = fit(data, terms="x0 + np.log(x1)")
    matrix = sm.add_constant(data[["x0"]].assign(x1=np.log(data["x1"])))
    assert_allclose(res.refit.predict(matrix), res.fittedvalues, atol=1e-9)


def test_a_clustered_cox_models_summary_says_so():
    res = fit(draw("cox"), "cox", cov_type="cluster", cov_kwds={"groups": np.arange(300) % 30})
    assert "dependence within groups" in str(res.refit.summary())
