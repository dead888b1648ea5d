"""Seeded studies with what real ones have: skew, outliers, rare levels, few clusters and more."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from prosgpv import ProSGPVWarning, prosgpv


@dataclass
class Study:
    """A table and the call that analyses it. `terms` is the formula's right side, for patsy."""

    data: pd.DataFrame
    family: str
    outcome: str
    terms: str
    strata: str | None
    options: dict

    def fit(self, data=None):
        strata = f" + strata({self.strata})" if self.strata else ""
        formula = f"{self.outcome} ~ {self.terms}{strata}"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ProSGPVWarning)
            data = self.data if data is None else data
            return prosgpv(formula, data, family=self.family, progress=False, **self.options)

    def column(self, option, default):
        """The weights or the offset, as an array."""
        name = self.options.get(option)
        return np.full(len(self.data), default) if name is None else self.data[name].to_numpy()


def awkward_study(family, seed):
    rng = np.random.default_rng([seed, sum(family.encode())])
    data, eta = _predictors(rng, n=int(rng.choice([40, 120, 300])))
    terms = str(rng.choice(["x + z + u + g", "x + z + u + g + city", "x * h + z + u + g"]))
    options = {"select": str(rng.choice(["columns", "terms", "joint"]))}
    if rng.random() < 0.6:
        options["keep"] = ["x", "g"] if rng.random() < 0.5 else terms.replace("*", "+").split(" + ")
    if rng.random() < 0.25:
        options["weights"] = "w"
    if rng.random() < 0.25:
        options["offset"], eta = "o", eta + data["o"]
    if rng.random() < 0.2:
        options["cov_type"] = "HC0"
    elif rng.random() < 0.25:
        options |= {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
        if "city" in terms and options["select"] == "joint":  # it needs more clusters than columns
            data["site"] = np.arange(len(data)) % 12
    if family == "fine_gray":
        return _competing_study(rng, data, eta, terms, options)
    if family == "cox":
        return _survival_study(rng, data, eta, terms, options)
    mean = np.exp(np.minimum(eta, 6))
    if family == "quasibinomial" or (family == "binomial" and rng.random() < 0.25):
        trials = rng.integers(1, 9, len(data))
        data["y"] = rng.binomial(trials, special.expit(eta))
        data["f"] = trials - data["y"]
        return Study(data, family, "cbind(y, f)", terms, None, options)
    data["y"] = {
        "gaussian": lambda: eta + rng.standard_t(3, len(data)),
        "binomial": lambda: rng.binomial(1, special.expit(eta)),
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.poisson(mean * rng.gamma(2, 1 / 2, len(data))),
        "quasipoisson": lambda: rng.poisson(rng.gamma(mean / 2, 2)),
        "gamma": lambda: np.exp(np.clip(eta, -6, 6)) * rng.gamma(2, 1 / 2, len(data)),
        "ordinal": lambda: np.digitize(eta + rng.logistic(size=len(data)), [-4, -1, 0.5, 3]),
    }[family]()
    return Study(data, family, "y", terms, None, options)


def _predictors(rng, n):
    """Return the table without its outcome, and the true linear predictor."""
    x = np.exp(rng.normal(0, 1.3, n)) - 1 if rng.random() < 0.5 else rng.normal(size=n)
    z = rng.normal(size=n)
    shares = 1 / np.arange(1, 6) ** rng.choice([0.0, 2.5])
    g = rng.choice(rng.permutation(list("abcde")), n, p=shares / shares.sum())
    h = rng.choice(["f", "m"], n)
    eta = 0.5 * x - 0.7 * z + 0.9 * (g == "b") - 0.9 * (g == "d") + 0.3 * x * (h == "m")
    if rng.random() < 0.4:  # an outlier that is real, or one that is a typing error
        x[0] = rng.choice([-1, 1]) * rng.choice([30.0, 999.0])
        eta[0] = np.clip(0.5 * x[0], -40, 40) if rng.random() < 0.7 else eta[0]
    shift, unit = rng.choice([0, 2000]), rng.choice([1e-3, 1, 1e4])
    data = pd.DataFrame({"x": x, "z": (z + shift) * unit, "u": rng.standard_t(2, n), "h": h})
    # A declared level with no rows, and cities that are nested in the levels of g.
    data["g"] = pd.Categorical(g, list("abcdef")) if rng.random() < 0.3 else g
    data["city"] = np.char.add(g, rng.choice(["1", "2"], n))
    data["site"] = np.arange(n) % rng.choice([6, 12, 40])
    return data.assign(w=rng.uniform(0.5, 2, n), o=rng.normal(0, 0.3, n)), eta


def _competing_study(rng, data, eta, terms, options):
    times = rng.exponential([np.full(len(data), 4), np.exp(-np.clip(eta, -40, 40)), 2 + 0 * eta])
    time = pd.Series(times.min(axis=0)).rank() // rng.choice([1, 5]) + 1
    data = data.assign(time=time, status=times.argmin(axis=0))
    return Study(data, "fine_gray", "Surv(time, status)", terms, None, options | {"event": 1})


def _survival_study(rng, data, eta, terms, options):
    n = len(data)
    event, censor = rng.exponential(np.exp(-np.clip(eta, -40, 40))), rng.exponential(4, n)
    time = pd.Series(np.minimum(event, censor)).rank() // rng.choice([1, 5]) + 1  # perhaps tied
    data = data.assign(time=time, status=(event <= censor).astype(int))
    design = rng.choice(["plain", "strata", "matched", "entry", "periods"])
    if design in ("strata", "matched"):
        data["s"] = np.arange(n) % (3 if design == "strata" else n // 4)
        return Study(data, "cox", "Surv(time, status)", terms, "s", options)
    if design == "plain":
        return Study(data, "cox", "Surv(time, status)", terms, None, options)
    data["start"] = np.floor(data["time"] * rng.random(n))
    if design == "periods":  # follow-up is cut in two, and `period` depends on time alone
        cut = np.floor(data["time"].median())
        data["start"], goes_on = 0.0, data["time"] > cut
        early = data.assign(time=np.minimum(time, cut), status=data["status"] * ~goes_on)
        parts = early.assign(period="early"), data[goes_on].assign(start=cut, period="late")
        data, terms = pd.concat(parts, ignore_index=True), f"{terms} + period + x:period"
    return Study(data, "cox", "Surv(start, time, status)", terms, None, options)
