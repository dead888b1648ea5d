"""Few clusters, surveys and panels: python benchmarks/panels.py [--runs 1000] [PART ...].

The parts are "clusters", "surveys", "power" and "speed". The last needs pyfixest.
"""

import argparse
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from _common import describe_machine, draw_outcome, seconds, show
from joblib import Parallel, delayed
from scipy import special

from prosgpv import ProSGPV, prosgpv

EFFECT, NOISE = 0.3, 20
Study = tuple[np.ndarray, pd.DataFrame, dict[str, dict[str, Any]]]


def correlated(groups: np.ndarray, shares: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw standard normal columns, each with its share of variance between the groups."""
    between = rng.standard_normal((groups.max() + 1, len(shares)))[groups]
    return np.sqrt(shares) * between + np.sqrt(1 - shares) * rng.normal(size=between.shape)


def with_outcome(
    groups: np.ndarray, share: float, family: str, rng: np.random.Generator
) -> tuple[np.ndarray, pd.DataFrame]:
    """Draw a kept column `d`, noise columns and an outcome, all with this intraclass correlation.

    The outcome's errors are correlated through a normal copula, so its marginal model is exact.
    """
    values = correlated(groups, np.full(NOISE + 2, share), rng)
    X, error = pd.DataFrame(values[:, 2:]).add_prefix("x").assign(d=values[:, 0]), values[:, 1]
    eta = EFFECT * X["d"].to_numpy()
    if family == "binomial":
        return 1.0 * (special.ndtr(error) < special.expit(eta)), X
    return eta + error, X


def in_clusters(family: str, sizes: str, share: float, rng: np.random.Generator) -> Study:
    """Draw 600 rows in 12 clusters."""
    counts = [50] * 12 if sizes == "equal" else [15, 15, 20, 20, 30, 30, 40, 50, 60, 80, 100, 140]
    groups = np.repeat(np.arange(12), counts)
    errors = {
        name: {"cov_type": name, "cov_kwds": {"groups": groups}} for name in ("cluster", "CR2")
    }
    return *with_outcome(groups, share, family, rng), errors


def in_a_survey(family: str, psus: int, rng: np.random.Generator) -> Study:
    """Draw 1,800 rows from strata of two PSUs, with a slope's design effect of 3.

    The weights give 1.5 of it, and the intraclass correlation r adds (m - 1) r**2 for PSUs of m.
    """
    groups = np.arange(1800) * psus // 1800
    weights = 1000 * rng.lognormal(0, np.sqrt(np.log(1.5)), 1800)
    y, X = with_outcome(groups, np.sqrt(1.5 / (1800 / psus - 1)), family, rng)
    design = {"cov_type": "survey", "cov_kwds": {"groups": groups, "strata": groups // 2}}
    errors = {"HC0": {"cov_type": "HC0", "weights": weights / weights.mean()}}
    return y, X, errors | {"survey": design | {"weights": weights}}


def one_run(
    draw: Callable[..., Study], family: str, design: tuple[Any, ...], run: int
) -> list[Any]:
    """Return, for each kind of errors and for independent rows, coverage and the noise selected."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([32, run])
    y, X, errors = draw(family, *design, rng)
    fits = {name: ProSGPV(y, X, **options) for name, options in errors.items()}
    fits["independent rows"] = ProSGPV(*with_outcome(np.arange(len(y)), 0, family, rng))
    found = []
    for name, model in fits.items():
        for refine in (False, True):
            results = model.fit(family=family, keep="d", refine=refine, progress=False)
            lower, upper = results.conf_int().loc["d"]
            found.append((name, refine, lower <= EFFECT <= upper, len(results.selected) - 1))
    return found


def simulate(title: str, draw: Callable[..., Study], designs: dict[str, Any], runs: int) -> None:
    """Print the coverage of the kept term, and in brackets the noise columns in a model."""
    table = []
    for family in ("gaussian", "binomial"):
        for name, design in designs.items():
            jobs = (delayed(one_run)(draw, family, design, run) for run in range(runs))
            found = pd.DataFrame([row for own in Parallel(n_jobs=-1)(jobs) for row in own])
            means = found.groupby([1, 0], sort=False).mean()
            for refine in (False, True):
                cells = {
                    k: "{:.3f} ({:.3f})".format(*row) for k, row in means.xs(refine).iterrows()
                }
                table.append({"family": family, "design": name, "`refine`": refine, **cells})
    show(title, pd.DataFrame(table))


def _is_found(draw: Callable[..., Study], design: tuple[Any, ...], run: int) -> dict[Any, bool]:
    warnings.simplefilter("ignore")
    y, X, errors = draw("gaussian", *design, np.random.default_rng([32, run]))
    return {
        (name, refine): "d" in ProSGPV(y, X, **options).fit(refine=refine, progress=False).selected
        for name, options in errors.items()
        for refine in (False, True)
    }


def power(designs: dict[str, Any], runs: int) -> None:
    """Print how often a linear model selects `d` if it is not kept."""
    table = []
    for name, (draw, design) in designs.items():
        jobs = (delayed(_is_found)(draw, design, run) for run in range(runs))
        table.append((name, *pd.DataFrame(Parallel(n_jobs=-1)(jobs)).mean()))
    head = ["design", "plain", "plain, refined", "corrected", "corrected, refined"]
    show("Power", pd.DataFrame(table, columns=head), digits=2)


def panel(units: int) -> pd.DataFrame:
    """Draw an unbalanced panel of ten rows a unit, in twelve years, with 50 columns."""
    rng, n = np.random.default_rng(0), 10 * units
    unit, year = rng.integers(units, size=n), rng.integers(12, size=n)
    effect = rng.standard_normal(units)[unit] + year / 12
    data = pd.DataFrame((rng.standard_normal((50, n)) + effect / 2).T).add_prefix("x")
    eta = data.iloc[:, :5].sum(axis=1).to_numpy() / 10 + effect / 2
    outcomes = {"y": draw_outcome(eta, "gaussian", rng), "count": draw_outcome(eta, "poisson", rng)}
    return data.assign(unit=unit, year=year, **outcomes)


def speed() -> None:
    """Print the whole selection's time over pyfixest's fit of all the columns, and its memory."""
    import pyfixest

    warnings.simplefilter("ignore")
    small, large, table = panel(10_000), panel(100_000), []
    terms = " + ".join(f"x{j}" for j in range(50))
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}
    for name, outcome, options, rival, vcov in (
        ("linear", "y", {}, pyfixest.feols, "iid"),
        ("linear, clustered", "y", clustered, pyfixest.feols, {"CRV1": "unit"}),
        ("Poisson", "count", {"family": "poisson"}, pyfixest.fepois, "iid"),
    ):
        formula, options = f"{outcome} ~ {terms}", options | {"absorb": ["unit", "year"]}
        ours = [
            partial(prosgpv, formula, data, progress=False, **options) for data in (small, large)
        ]
        theirs = seconds(partial(rival, f"{formula} | unit + year", large, vcov=vcov))
        few, many = map(seconds, ours)
        tracemalloc.start()
        ours[1]()
        memory = tracemalloc.get_traced_memory()[1] / large.memory_usage().sum()
        tracemalloc.stop()
        table.append((name, many, many / theirs, many / few, memory))
    head = [
        "model",
        "seconds",
        "over pyfixest",
        "over a tenth of the units",
        "memory over the table",
    ]
    show("1,000,000 rows, 50 columns, 100,000 units", pd.DataFrame(table, columns=head), digits=2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["clusters", "surveys", "power", "speed"])
    parser.add_argument("--runs", type=int, default=1000)
    given = parser.parse_args()
    describe_machine(*["pyfixest"] * ("speed" in given.parts))
    clusters = {f"{a}, {b}": (a, b) for a, b in (("equal", 0.2), ("unequal", 0.2), ("equal", 0.5))}
    surveys = {f"{psus} PSUs": (psus,) for psus in (30, 120)}
    if "clusters" in given.parts:
        simulate("Twelve clusters", in_clusters, clusters, given.runs)
    if "surveys" in given.parts:
        simulate("A design effect of 3", in_a_survey, surveys, given.runs)
    if "power" in given.parts:
        both = {name: (in_clusters, design) for name, design in clusters.items()}
        power(both | {name: (in_a_survey, design) for name, design in surveys.items()}, given.runs)
    if "speed" in given.parts:
        speed()
