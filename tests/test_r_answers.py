"""What R's ProSGPV 1.0.0 (glmnet 4.1-6, R 4.2.2) answered on 106 inputs."""

import json

import numpy as np
import pandas as pd
import pytest
import sklearn.datasets
import statsmodels.datasets
from helpers import FIXTURES, fit
from numpy.testing import assert_allclose

from prosgpv import ProSGPVWarning, datasets, prosgpv

CASES = json.loads((FIXTURES / "r_answers.json").read_text())
EFFECTS = {"gaussian": (1, 5), "binomial": (0.4, 1.2), "poisson": (0.1, 0.4), "cox": (0.3, 0.9)}


def simulated(family, n, p, s, rho, seed, ties=False):
    """Redraw the input that R was given. RandomState's stream is the same in every NumPy."""
    rng = np.random.RandomState(seed)
    x = rng.standard_normal((n, p))
    for j in range(1, p):
        x[:, j] = rho * x[:, j - 1] + np.sqrt(1 - rho**2) * x[:, j]
    support = rng.choice(p, s, replace=False)
    beta = np.linspace(*EFFECTS[family], s) * np.where(np.arange(s) < s // 2, 1, -1)
    eta = x[:, support] @ beta
    data = pd.DataFrame(x * rng.uniform(0.5, 3, p) + rng.uniform(-2, 2, p)).add_prefix("x")
    if family == "gaussian":
        variance = beta @ rho ** np.abs(support[:, None] - support) @ beta
        return data.assign(y=eta + np.sqrt(variance / 2) * rng.standard_normal(n))
    if family == "binomial":
        return data.assign(y=(rng.uniform(size=n) < 1 / (1 + np.exp(-eta))).astype(int))
    if family == "poisson":
        return data.assign(y=rng.poisson(np.exp(1 + eta)))
    event, censor = rng.exponential(np.exp(-eta) / 2), rng.exponential(5, n)
    time = np.minimum(event, censor)
    return data.assign(time=np.ceil(time * 20) if ties else time, status=event <= censor)


def load(source, outside_file):
    kind, name = source["kind"], source.get("name")
    if kind == "simulated":
        return simulated(**source["args"])
    if kind == "sklearn":
        data = sklearn.datasets.load_diabetes(as_frame=True, scaled=False).frame
    elif kind == "statsmodels":
        data = getattr(statsmodels.datasets, name).load_pandas().data
    elif kind == "rdata":
        outside_file("data.RData")
        data = datasets.load_spine() if name == "spine" else datasets.load_t_housing()
    else:
        data = pd.read_csv(outside_file(f"{name}.csv"))
    data = data.drop(columns=source["drop"]).rename(columns={source["outcome"]: "y"})
    return data.rename(columns=lambda column: column.replace(" ", "_").replace(".", "_"))


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
@pytest.mark.parametrize("case", CASES, ids=[case["id"] for case in CASES])
@pytest.mark.filterwarnings("ignore:Screening dropped")
def test_matches_r(case, outside_file):
    want = case["expected"]
    got = fit(load(case["source"], outside_file), case["family"], **case["options"])
    assert got.candidates == want["candidates"]
    assert got.selected == want["selected"]
    numbers = {"params": got.params, "bse": got.bse, "null_bound": got.null_bound}
    numbers |= {name: got.screening[name] for name in ("estimate", "std_err")}
    if want["lambda"] is None:
        assert got.lambda_ is None
    else:
        numbers["lambda"] = got.lambda_
    rtol = 1e-7 if case["family"] == "gaussian" else 1e-3  # R stops its iterative fits early
    for name, value in numbers.items():
        assert_allclose(value, want[name], rtol=rtol, atol=1e-9, err_msg=name)


def test_tehran(tehran):
    results = prosgpv("V9 ~ .", tehran)
    assert results.selected == ["V8", "V12", "V13", "V15", "V17", "V26"]
    assert round(results.params["V8"], 6) == 1.210755
    assert round(results.rsquared, 4) == 0.9743
    assert set(prosgpv("V9 ~ .", tehran, stage=1).selected) == {*results.selected, "V25"}


def test_spine_has_an_aliased_column(spine):
    with pytest.warns(ProSGPVWarning, match="aliased.*'sacral_slope'"):
        results = prosgpv("outcome ~ .", spine, family="binomial")
    assert "sacral_slope" not in results.candidates


@pytest.mark.filterwarnings("ignore:Screening dropped")
def test_spine_in_radians(spine):
    degrees = spine.drop(columns="pelvic_incidence")
    radians = degrees.assign(sacral_slope=np.radians(degrees["sacral_slope"]))
    want = prosgpv("outcome ~ .", degrees, family="binomial").selected
    assert len(want) == 3
    assert prosgpv("outcome ~ .", radians, family="binomial").selected == want
    assert len(prosgpv("outcome ~ .", radians, family="binomial", standardize=False).selected) == 1
