"""Refits against statsmodels, R's survival package and hand calculations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import assert_same, draw, fit, with_factor
from numpy.testing import assert_allclose
from scipy import optimize

from prosgpv import ProSGPV, ProSGPVWarning, prosgpv

GROUPS = np.arange(300) // 5
WEIGHTS = np.random.RandomState(1).uniform(0.2, 4, 300)
OFFSET = np.random.RandomState(2).uniform(-0.3, 0.3, 300)
COVARIANCES = [
    *({"cov_type": kind} for kind in ("nonrobust", "HC0", "HC1", "HC2", "HC3")),
    {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS}},
    {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS, "use_correction": False}},
]


def assert_matches(got, want, names, rtol=1e-7):
    for name in ("params", "bse", "tvalues", "pvalues", *names):
        assert_allclose(getattr(got, name), getattr(want, name), rtol, 1e-12, err_msg=name)
    assert_allclose(got.conf_int(0.1), want.conf_int(0.1), rtol)
    assert_allclose(got.cov_params(), want.cov_params(), rtol, 1e-12)


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.sampled
def test_linear(covariance, weights):
    data = draw()
    w = np.ones(300) if weights is None else weights
    results = fit(data, weights=weights, stage=1, **covariance)
    want = smf.wls("y ~ x0 + x1", data, weights=w).fit(**covariance)
    names = ["rsquared", "rsquared_adj", "aic", "bic", "llf", "ssr", "scale", "nobs", "resid"]
    names += ["fittedvalues", "df_model", "df_resid"]
    assert_matches(results, want, names)
    assert_matches(results.refit, want, [*names, "fvalue"])
    assert list(results.params.index) == ["Intercept", "x0", "x1"]
    assert_allclose(results.refit.t_test("x0 = 1").pvalue, want.t_test("x0 = 1").pvalue)
    assert "x1" in str(results.refit.summary())
    assert_allclose(results.get_prediction().summary_frame(), want.get_prediction().summary_frame())

    centred = data - np.average(data, axis=0, weights=w)
    Z = centred / np.sqrt(np.average(centred**2, axis=0, weights=w) * 300 / 299)
    screening = sm.WLS(Z["y"], sm.add_constant(Z.drop(columns="y")), w).fit(**covariance)
    assert_allclose(results.screening["std_err"], screening.bse.iloc[1:])


def test_linear_diagnostics_and_offset():
    data = draw()
    results, want = fit(data, offset=OFFSET), smf.ols("I(y - OFFSET) ~ x0 + x1", data).fit()
    assert_matches(results, want, ["resid", "fvalue", "f_pvalue"])
    assert_allclose(results.fittedvalues, want.fittedvalues + OFFSET)
    assert_allclose(
        results.refit.get_influence().cooks_distance, want.get_influence().cooks_distance
    )
    assert list(results.params_full) == [*results.params, 0, 0, 0, 0]
    with pytest.raises(AttributeError, match="Did you mean 'rsquared'"):
        results.rsquare  # noqa: B018


def test_hc3_with_a_level_that_occurs_once():
    with pytest.raises(ValueError, match="leverage 1"):
        fit(draw().assign(once=np.eye(300)[0]), stage=1, cov_type="HC3")


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("weights", [None, WEIGHTS / 3])
def test_poisson(covariance, weights):
    data = draw("poisson")
    results = fit(data, sm.families.Poisson(), weights=weights, offset=OFFSET, **covariance)
    model = smf.glm(
        "y ~ x0 + x1", data, family=sm.families.Poisson(), var_weights=weights, offset=OFFSET
    )
    want = model.fit(tol=1e-13, **covariance)
    names = ["llf", "aic", "deviance", "null_deviance", "fittedvalues"]
    assert_matches(results, want, names, 1e-5)
    assert_matches(results.refit, want, names, 1e-5)
    assert "x1" in str(results.refit.summary())
    assert_allclose(results.resid, want.resid_response, atol=1e-8)
    assert_allclose(
        results.get_prediction(data, offset=OFFSET).summary_frame(),
        want.get_prediction(data, offset=OFFSET).summary_frame(),
        rtol=1e-6,
    )


@pytest.mark.filterwarnings("ignore:Separation")
def test_robust_errors_that_cannot_be_trusted():
    with pytest.warns(ProSGPVWarning, match="only 3 clusters"):
        fit(draw(), cov_type="cluster", cov_kwds={"groups": GROUPS % 3})
    data = draw("binomial")
    with pytest.warns(ProSGPVWarning, match="Near separation"):
        fit(data.assign(x0=data["y"]), "binomial", cov_type="HC0")


def test_overdispersion():
    data = draw("poisson")
    data["y"] *= np.random.RandomState(0).geometric(0.4, 300)
    with pytest.warns(ProSGPVWarning, match="overdispersed.*cov_type='HC0'"):
        fit(data, "poisson")
    assert fit(data, "poisson", cov_type="HC0").dispersion > 2


@pytest.mark.filterwarnings("ignore:Separation")
def test_firth_adds_a_half_to_each_cell_of_a_separated_table():
    data = pd.DataFrame({"x": [0] * 12 + [1] * 8, "y": [0] * 12 + [1] * 8})
    results = fit(data, "binomial", keep="x")
    assert results.converged
    assert_allclose(results.params, np.log([0.5 / 12.5, 8.5 / 0.5 * 12.5 / 0.5]), rtol=1e-6)


@pytest.mark.parametrize("separated", [False, True])
@pytest.mark.filterwarnings("ignore:Separation", "ignore:The weights look like a survey's")
def test_firth_maximizes_the_penalized_likelihood(separated):
    data = draw("binomial")
    if separated:
        data["y"] = (data["x0"] > data["x1"]).astype(int)
    results = fit(data, "binomial", "x0 + x1", keep=["x0", "x1"], weights=WEIGHTS, offset=OFFSET)
    X = sm.add_constant(data[["x0", "x1"]]).to_numpy()

    def information(params):
        mean = 1 / (1 + np.exp(-np.clip(X @ params + OFFSET, -500, 500)))
        return X.T * (WEIGHTS * mean * (1 - mean)) @ X

    def loss(params):
        eta = X @ params + OFFSET
        likelihood = WEIGHTS @ (data["y"] * eta - np.logaddexp(0, eta))
        return -likelihood - np.linalg.slogdet(information(params))[1] / 2

    options = {"xatol": 1e-8, "fatol": 1e-12, "maxiter": 5000}
    want = optimize.minimize(loss, [0, 1, -1], method="Nelder-Mead", options=options).x
    assert_allclose(results.params, want, rtol=1e-4)
    assert_allclose(results.cov_params(), np.linalg.inv(information(want)), rtol=1e-3)
    assert_allclose(results.refit.bse, results.bse)


@pytest.mark.parametrize("covariance", [COVARIANCES[1], COVARIANCES[5]])
def test_logistic_sandwich(covariance):
    data = draw("binomial")
    results = fit(data, "binomial", **covariance)
    model = smf.logit("y ~ x0 + x1", data)
    want = model.fit(results.params, method="bfgs", gtol=1e9, disp=False, **covariance)
    assert_matches(results, want, ["llf"])


@pytest.mark.parametrize(
    ("recode", "event", "sign"),
    [
        (lambda y: y.astype(bool), "y is True", 1),
        (lambda y: y + 1, "y = 2", 1),
        (lambda y: y.map({0: "no", 1: "yes"}), "y = yes", 1),
        (lambda y: y.map({0: "well", 1: "ill"}), "y = well", -1),
        (lambda y: pd.Categorical.from_codes(y, ["well", "ill", "unused"]), "y = ill", 1),
        (lambda y: pd.Categorical(y, [1, 0]), "y = 0", -1),
    ],
)
def test_binary_outcomes(recode, event, sign):
    data = draw("binomial")
    results = fit(data.assign(y=recode(data["y"])), "binomial")
    assert_allclose(results.params, sign * fit(data, "binomial").params, rtol=1e-6)
    assert results.summary().tables[0].body[1][:2] == ("Event:", event)


def test_cox_against_phreg():
    data = draw("cox")
    results = prosgpv("Surv(time, status) ~ .", data, offset=OFFSET)
    model = sm.PHReg(data["time"], data[["x0", "x1"]], data["status"], offset=OFFSET, ties="efron")
    assert_matches(results, model.fit(), ["llf"], 1e-6)
    assert_matches(results.refit, model.fit(), ["llf"], 1e-6)
    assert "x1" in str(results.refit.summary())


# R 4.2.2, survival 3.5-3: coxph(Surv(time, status) ~ x0 + x1), with and without weights; its
# robust errors by row and by cluster; survfit() at x0 = 1, x1 = 0.5 and times 0.1, 0.5 and 2.
COXPH = [
    {
        "coef": [0.899954699, -0.778395842],
        "se": [0.0877218154, 0.0804266758],
        "robust": [0.0916804073, 0.0731357768],
        "cluster": [0.0939940402, 0.0691772297],
        "loglik": [-1018.24689, -930.711785],
        "concordance": [0.761227806],
        "survival": [0.8388261103, 0.4299415324, 0.0398468863],
        "martingale": [0.611488109, -0.597959796, 0.914017768],
    },
    {
        "coef": [0.92053032, -0.717885675],
        "se": [0.0611918152, 0.054876897],
        "robust": [0.1015395037, 0.0820914156],
        "cluster": [0.111050225, 0.0755738896],
        "loglik": [-2471.88455, -2294.87934],
        "concordance": [0.754259429],
        "survival": [0.8441889515, 0.4351651205, 0.0252931724],
        "martingale": [0.622582352, -0.602099304, 0.925151094],
    },
]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.filterwarnings("ignore:The weights look like a survey's")
def test_cox_against_r(weighted):
    data, want = draw("cox"), COXPH[weighted]
    options = {"terms": "x0 + x1", "weights": WEIGHTS if weighted else None}
    results = fit(data, "cox", **options)
    got = {
        "coef": results.params,
        "se": results.bse,
        "robust": fit(data, "cox", cov_type="HC0", **options).bse,
        "cluster": fit(data, "cox", **COVARIANCES[5], **options).bse,
        "loglik": [results.llnull, results.llf],
        "concordance": [results.concordance],
        "survival": results.predict_survival({"x0": 1, "x1": 0.5}, [0.1, 0.5, 2]).iloc[0],
        "martingale": results.resid[:3],
    }
    for name, value in got.items():
        assert_allclose(value, want[name], rtol=1e-6, err_msg=name)


def test_cox_predictions():
    data = draw("cox")
    results, X = fit(data, "cox"), data[["x0", "x1"]]
    assert_allclose(results.predict(data), (X - X.mean()) @ results.params)
    assert_allclose(results.predict(data, which="risk"), np.exp(results.predict(data)))
    curves = results.predict_survival(data.head(2), [0, data["time"].max(), 1e6])
    assert list(curves[0]) == [1, 1]
    assert curves.isna().sum().tolist() == [0, 0, 2]


@pytest.mark.parametrize(
    "outcome",
    ["Surv(time, status + 1)", "Surv(time, status == 1)", "Surv(time - 0.02, event=status)"],
)
def test_survival_outcomes(outcome):
    assert_same(prosgpv(f"{outcome} ~ .", draw("cox")), fit(draw("cox"), "cox"), 1e-6)


def test_cox_on_many_rows():
    data = draw("cox", 100_000, 4)
    results = ProSGPV(data[["time", "status"]], data.iloc[:, :4], family="cox").fit()
    assert_allclose(results.params, [1, -0.8], atol=0.03)


@pytest.mark.parametrize(
    ("family", "change", "message"),
    [
        ("binomial", {"y": 1}, "'y'.*only one class"),
        ("binomial", {"y": np.arange(300) % 3}, "'y'.*3 classes"),
        ("binomial", {"y": np.resize(["a", "b", "c"], 300)}, "'y'.*3 classes"),
        ("poisson", {"y": np.arange(300) - 1}, "'y'.*negative"),
        ("poisson", {"y": 0}, "'y'.*constant"),
        ("cox", {"time": np.arange(300) - 1}, "negative times"),
        ("cox", {"status": 0}, "no events"),
        ("cox", {"status": np.arange(300) % 3}, "status == <the event's code>"),
        ("cox", {"status": np.resize(["dead", "alive"], 300)}, "status == 'dead'"),
    ],
)
def test_bad_outcomes(family, change, message):
    with pytest.raises(ValueError, match=message):
        fit(draw(family).assign(**change), family)


@pytest.mark.parametrize("family", ["poisson", "cox"])
@pytest.mark.filterwarnings("ignore:Screening dropped")
def test_a_fit_that_does_not_converge_says_so(family):
    data = draw(family)
    data["none"] = (data["y" if family == "poisson" else "status"] == 0) & (data.index < 100)
    with pytest.warns(ProSGPVWarning, match="did not converge.*of 'none' keep"):
        results = fit(data, family, stage=1)
    assert not results.converged
    assert "did not converge" in str(results.summary())
    assert results.selected == ["x0", "x1"]


TERMS = "center(x0) + bs(x2, df=4) + C(g) + np.exp(x3):g"


def test_predictions_reuse_the_training_transforms():
    data = with_factor()
    results = fit(data, terms=TERMS, keep=TERMS)
    want = smf.ols(f"y ~ {TERMS}", data).fit()
    new = data.iloc[[9, 4, 9]].set_axis(["p", "q", "p"])
    got = results.get_prediction(new).summary_frame(0.1)
    assert list(got.index) == ["p", "q", "p"]
    assert_allclose(got, want.get_prediction(new).summary_frame(0.1))
    assert_allclose(results.predict(new.iloc[1]), got["mean"].iloc[1])
    with pytest.raises(ValueError, match="bs.*outside the range"):
        results.predict(new.assign(x2=99))


def test_predictions_need_only_the_selected_variables():
    data = with_factor()
    results, new = fit(data), data[["g", "x0"]].head(4).copy()
    new.loc[1, "x0"], new.loc[2, "g"] = np.nan, None
    assert_allclose(results.predict(new), results.fittedvalues[:4] * [1, np.nan, np.nan, 1])
    assert results.predict(new.head(0)).empty
    for bad, message in [
        (new.assign(g="z"), "'g' has the level 'z'"),
        (new.rename(columns={"x0": "X0"}), "lacks 'x0'.*Did you mean 'X0'"),
        (new.assign(x0="1,5"), "'x0' holds numbers as text"),
        (new.assign(x0=np.inf), "'x0' is infinite"),
        (np.ones((2, 2)), "named columns"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            results.predict(bad)


@pytest.mark.parametrize(
    "term", ["I(x0 - x0.mean())", "I(x0 / x0.max())", "pd.qcut(x0, 3)", "x0.rank()"]
)
def test_a_term_that_depends_on_other_rows_cannot_predict(term):
    results = fit(draw(), terms=term)
    assert len(results.fittedvalues) == 300
    with pytest.raises(ValueError, match="depends on other rows"):
        results.predict(draw(seed=1))


def test_predictions_from_arrays():
    data = draw()
    X = data.to_numpy()[:, :-1]
    results = ProSGPV(data["y"], X).fit()
    for new in (X[:2], X[:2].tolist(), pd.DataFrame(X[:2])):
        assert_allclose(results.predict(new), results.fittedvalues[:2])
    assert_allclose(results.predict(X[0]), results.fittedvalues[:1])
    with pytest.raises(ValueError, match="has 2 columns.*fitted on 6"):
        results.predict(X[:, :2])


def test_new_rows_need_their_offset_and_weights():
    data = draw().assign(o=OFFSET, w=WEIGHTS)
    named = fit(data, offset="o", weights="w")
    got = named.get_prediction(data, weights="w").summary_frame()
    assert_allclose(got, named.get_prediction().summary_frame())
    with pytest.raises(ValueError, match="lacks 'o'"):
        named.predict(data[["x0", "x1"]])
    with pytest.raises(ValueError, match="weights="):
        named.get_prediction(data).conf_int(obs=True)
    with pytest.raises(ValueError, match="pass offset="):
        fit(draw(), offset=OFFSET).predict(data)
