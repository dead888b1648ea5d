"""Reproduce the paper: python benchmarks/paper.py [--published RATES.csv].

Runs are cached in build/paper/; delete that folder to run them again. Figures go to docs/figures/.
"""

import argparse
import itertools
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _common import describe_machine, show
from skglm.penalties import L1, SCAD, MCPenalty

from prosgpv import ProSGPV, datasets, study

ROOT = Path(__file__).resolve().parent.parent
CACHE, FIGURES = ROOT / "build" / "paper", ROOT / "docs" / "figures"
RHO, KEYS = [0, 0.35, 0.7], ["n", "p", "s", "rho", "snr"]
TALL = {"n": [200, 600, 1200, 2000], "p": 50, "s": 10, "rho": RHO, "snr": [0.7, 2]}
WIDE = {"n": 200, "p": [200, 600, 1000], "s": 4, "rho": RHO, "snr": 2}
RIVALS = ["adaptive_lasso", "scad", "mcp"]
VARIANTS = {
    **{rule: {"null_bound": rule} for rule in ("mean_se", "inflated", "deflated", "sigma")},
    "zero": {"null_bound": 0},
    "one stage": {"stage": 1},
}


def cached(name: str, **arguments: Any) -> pd.DataFrame:
    """Run a comparison, unless it has been run."""
    path = CACHE / f"{name}.csv"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        study.compare(**arguments, random_state=2021, n_jobs=-1).to_csv(path, index=False)
    return pd.read_csv(path)


def save(figure: plt.Figure, number: int) -> None:
    """Write one of the figures."""
    FIGURES.mkdir(parents=True, exist_ok=True)
    figure.savefig(FIGURES / f"paper-{number}.png", dpi=80)


def thresholding() -> None:
    """Draw Figure 1, ProSGPV's panel from fits to one orthogonal column."""
    grid, n, value = np.linspace(-10, 10, 401), 100, 2.0
    x, noise = np.resize([1.0, -1.0], n), np.resize([1.0, 1.0, -1.0, -1.0], n) * 13.4
    fitted = []
    for slope in grid:
        y = slope * x + noise
        fitted.append(ProSGPV(y, x, criterion=value / y.std(ddof=1)).fit().params_full["x1"])

    def shrunk(penalty: Any) -> list[float]:
        return [penalty.prox_1d(slope, 1.0, 0) for slope in grid]

    panels = {
        "Hard thresholding": {"": grid * (np.abs(grid) > value)},
        "Lasso": {"": shrunk(L1(value))},
        "SCAD and MCP": {"SCAD": shrunk(SCAD(value, 3.7)), "MCP": shrunk(MCPenalty(value, 3.7))},
        "ProSGPV": {"": fitted},
    }
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.2), sharey=True, layout="constrained")
    for ax, (title, curves) in zip(axes, panels.items(), strict=True):
        ax.plot(grid, grid, ":", color="grey")
        for name, curve in curves.items():
            ax.plot(grid, curve, label=name)
        ax.set(title=title, xlabel="Least-squares estimate")
    axes[0].set_ylabel("Estimate, lambda = 2")
    axes[2].legend(frameon=False)
    save(figure, 1)


def example() -> None:
    """Draw Figure 2, from the first seed at which the lasso errs as it does in the paper."""
    covariance = 0.5 ** np.abs(np.subtract.outer(range(5), range(5)))
    for seed in itertools.count():
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((400, 5)) @ np.linalg.cholesky(covariance).T
        results = ProSGPV(0.28 * X[:, 2] + rng.standard_normal(400), X).fit()
        if results.candidates == ["x3", "x5"]:
            break
    print(f"\nFigure 2, seed {seed}: candidates {results.candidates}, selected {results.selected}")
    figure, axes = plt.subplots(2, 2, figsize=(12, 7), layout="constrained")
    for kind, ax in zip(("lasso", "relaxed", "intervals", "bound"), axes.flat, strict=True):
        results.plot_path(kind, ax)
    save(figure, 2)


def nine_panels(table: pd.DataFrame, number: int, metric: str) -> None:
    """Draw one of Figures 3 to 5."""
    figure, axes = plt.subplots(3, 3, figsize=(12, 9), layout="constrained")
    for row, (s, snr) in enumerate([(10, 0.7), (10, 2), (4, 2)]):
        for ax, rho in zip(axes[row], RHO, strict=True):
            part = table[(table["s"] == s) & (table["snr"] == snr) & (table["rho"] == rho)]
            relative = s == 10 and number > 3
            statistic = "mean" if number == 3 else "median"
            study.plot(
                part, f"relative_{metric}" if relative else metric, ax=ax, statistic=statistic
            )
            ax.set_title(f"{'p = 50' if s == 10 else 'n = 200'}, SNR {snr}, rho {rho}")
            ax.get_legend().set_visible(ax is axes[0, 0])
    save(figure, number)


def against_published(table: pd.DataFrame, path: Path) -> None:
    """Compare recovery rates with the authors', which are from 1,000 runs each."""
    published = pd.read_csv(path).melt(KEYS, var_name="method", value_name="published")
    both = table[table["metric"] == "exact_recovery"].merge(published)
    both["gap"] = both["mean"] - both["published"]
    pooled = (both["mean"] * both["n_runs"] + both["published"] * 1000) / (both["n_runs"] + 1000)
    error = np.sqrt(pooled * (1 - pooled) * (1 / both["n_runs"] + 1 / 1000))
    both["z"] = (both["gap"] / error).fillna(0).abs()
    both["setting"] = np.where(both["s"] == 10, "p = 50", "n = 200")
    summary = both.groupby(["method", "setting"], sort=False).agg(
        designs=("z", "size"),
        runs=("n_runs", "min"),
        ours=("mean", "mean"),
        mean_gap=("gap", "mean"),
        largest_z=("z", "max"),
        within_3_se=("z", lambda z: int((z <= 3).sum())),
    )
    show("Exact recovery against the published rates", summary.reset_index())


def tehran() -> None:
    """Repeat section 5."""
    rows = []
    for subset in ("full", "medium_snr"):
        data, methods = datasets.load_t_housing(subset), ["prosgpv", *RIVALS]
        table = cached(subset, formula="V9 ~ .", data=data, methods=methods, n_runs=1000)
        for method, part in table.set_index("metric").groupby("method", sort=False):
            spread = {
                metric: "{median:.0f} ({q1:.0f} to {q3:.0f})".format(**part.loc[metric])
                for metric in ("size", "rmse")
            }
            rows.append({"data": subset, "method": method, **spread})
    show("Tehran housing: medians and quartiles over 1,000 splits", pd.DataFrame(rows))


def main() -> None:
    """Run everything."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--published", type=Path, help=f"columns: {KEYS}, and one for each method")
    published = parser.parse_args().published
    warnings.simplefilter("ignore")
    plt.style.use("tableau-colorblind10")
    describe_machine("glmstar", "skglm")
    thresholding()
    example()
    ours = cached("prosgpv", designs=[TALL, WIDE], methods=["prosgpv"], n_runs=1000)
    table = pd.concat([ours, cached("rivals", designs=[TALL, WIDE], methods=RIVALS, n_runs=150)])
    for number, metric in ((3, "exact_recovery"), (4, "mae"), (5, "rmse")):
        nine_panels(table, number, metric)
    if published:
        against_published(table, published)
    variants = cached("variants", designs=TALL, methods=VARIANTS, n_runs=250)
    rates = variants[variants["metric"] == "exact_recovery"]
    rates = rates.pivot_table("mean", ["snr", "rho"], "method", sort=False)
    show("Null bounds and one stage: exact recovery, averaged over n", rates.reset_index(), 2)
    tehran()


if __name__ == "__main__":
    main()
