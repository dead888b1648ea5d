"""Intervals that allow for the selection."""

import dask.dataframe as dd
import mpmath
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import SURVIVAL, draw, fit, notes, real, with_factor
from numpy.testing import assert_allclose
from scipy import stats

from prosgpv import ProSGPV, load, prosgpv
from prosgpv.families import FAMILIES
from prosgpv.inference.selective.lines import Lines
from prosgpv.inference.selective.regions import find_region
from prosgpv.inference.selective.truncated import Truncation, error_bound, log_tails
from prosgpv.selection.algorithm import select
from prosgpv.selection.refit import refit

pytestmark = pytest.mark.filterwarnings("ignore:Screening dropped")
WEAK = (0.2, -0.16, 0.12, 0.1)


@pytest.mark.parametrize("mean", [-30, -8.5, -1, 0, 2, 12, 35])
@pytest.mark.parametrize(
    "region", [[[-0.3, np.inf]], [[-np.inf, -5], [-0.01, 0.4], [3, 3.1]], [[-1e-4, 1e-4]]]
)
def test_the_truncated_normal_far_into_its_tails(region, mean):
    def mass(low, high):
        ends = [(max(a, low), min(b, high)) for a, b in region]
        cdf = lambda x: mpmath.ncdf(mpmath.mpf(x) - mean)  # noqa: E731
        return sum(cdf(b) - cdf(a) for a, b in ends if a < b)

    with mpmath.workdps(400):
        below, above = mass(-np.inf, 0), mass(0, np.inf)
        want = [float(mpmath.log(part / (below + above))) for part in (below, above)]
    assert_allclose(log_tails(np.array(region), mean), want, rtol=1e-7, atol=1e-12)


def test_several_intervals_are_found():
    want = np.array([[-np.inf, -4.2], [-0.7, 0.33], [1.9, 2.6]])
    got = find_region(lambda z: (((want[:, 0] < z) & (z < want[:, 1])).any(), 0), 8)
    assert_allclose(got, want, atol=0.025)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.exhaustive) for k in (2, 3))]
)
def test_the_search_against_a_very_fine_grid_of_public_fits(seed):
    X = draw(n=200, p=6, seed=seed, slopes=(0.3, -0.25, 0.2))
    y = X.pop("y").to_numpy()
    X = X + 0.6 * X.shift(1, axis=1).fillna(0)
    results = ProSGPV(y, X, inference="selective").fit()
    k = results.tvalues[results.selected].abs().argmin() + 1
    contrast = np.linalg.pinv(sm.add_constant(X[results.selected]))[k]
    full = sm.OLS(y, sm.add_constant(X)).fit()
    usual = sm.OLS(y, sm.add_constant(X[results.selected])).fit()
    sigma, length = np.sqrt(max(full.scale, usual.scale)), np.linalg.norm(contrast)

    grid = np.arange(-8, 8, 0.02) + 0.01
    moved = (ProSGPV(y + z * sigma * contrast / length, X).fit().selected for z in grid)
    inside = np.r_[False, [found == results.selected for found in moved], False]
    region = np.r_[-np.inf, grid[1:] - 0.01, np.inf][np.flatnonzero(np.diff(inside))].reshape(-1, 2)
    slow = Truncation([region], np.array([sigma * length]), full.df_resid, 6)
    want = slow.intervals(results.params.to_numpy()[k : k + 1], 0.05)[0]
    want = min(want[0], usual.conf_int().iloc[k, 0]), max(want[1], usual.conf_int().iloc[k, 1])
    assert_allclose(results.conf_int().iloc[k], want, atol=0.06 * sigma * length)


def test_an_interval_by_hand():
    # Selected only above -0.5: solve the two tail equations with SciPy's truncated normal.
    within, level = error_bound(0.05, 10), 0.045 / 0.995 / 2
    ends = Truncation([np.array([[-0.5, np.inf]])], np.ones(1), np.inf, 10).intervals(
        np.zeros(1), 0.05
    )
    below = [stats.truncnorm.cdf(-m, max(-0.5 - m, -within), within) for m in ends[0]]
    assert_allclose(below, [1 - level, level])
    assert within == pytest.approx(stats.norm.isf(0.005 * 0.05 / 20))


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox", "ordinal"])
def test_strong_effects_have_about_the_naive_intervals(family):
    data = draw(family, 800)
    got, naive = fit(data, family, inference="selective"), fit(data, family)
    assert got.params.equals(naive.params)
    assert_allclose((got.conf_int() - naive.conf_int()).div(naive.bse, axis=0), 0, atol=0.15)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"keep": "x5"},
        {"weights": np.linspace(0.5, 2, 300)},
        {"stage": 1},
        {"screen": "sis"},
        {"select": "terms"},
        {"select": "joint"},
        {"refine": True},
        *({"criterion": name} for name in ("aic", "bic", "ebic", "fan_tang", 0.03)),
    ],
    ids=lambda options: str(options)[:24],
)
@pytest.mark.sampled
def test_options(options):
    data = with_factor()
    data["y"] += 0.2 * data["x2"]
    got, naive = fit(data, inference="selective", **options), fit(data, **options)
    assert got.params.equals(naive.params)
    ratio = np.diff(got.conf_int()) / np.diff(naive.conf_int())
    assert 0.9 < ratio.min() <= ratio.max() < 2.5
    for name in got.pvalues.index[got.pvalues.between(1e-12, 0.5)]:
        assert got.conf_int(got.pvalues[name]).loc[name].abs().min() < 1e-6


def test_coverage_of_weak_effects():
    hits = {"naive": [], "selective": []}
    for seed in range(120):
        data = draw(n=100, p=4, seed=seed, slopes=(0.1,) * 4)
        for inference, found in hits.items():
            ends = fit(data, inference=inference).conf_int()[1:]
            found += list((ends[0] < 0.1) & (ends[1] > 0.1))
    assert np.mean(hits["naive"]) < 0.6
    assert np.mean(hits["selective"]) > 0.85


def test_units_dask_and_wide_data():
    data = draw(slopes=WEAK)
    want = fit(data, inference="selective")
    on_dask = fit(dd.from_pandas(data, 3), inference="selective")
    assert_allclose(on_dask.conf_int(), want.conf_int(), rtol=1e-6)
    scaled = fit(data.assign(y=1e6 * data["y"] + 5, x0=-1e-6 * data["x0"]), inference="selective")
    assert_allclose(scaled.pvalues[1:], want.pvalues[1:], rtol=1e-6)
    wide = fit(draw(n=60, p=100), inference="selective")
    assert np.isfinite(wide.conf_int()).all(axis=None)


def test_every_report_has_them_and_says_so(tmp_path):
    data = draw(slopes=WEAK)
    fit(data, inference="selective").save(tmp_path / "fit", remove_data=True)
    results = load(tmp_path / "fit")
    ends = results.conf_int(0.1)
    assert ends.equals(fit(data, inference="selective").conf_int(0.1))
    assert not np.allclose(ends, fit(data).conf_int(0.1), rtol=0.05)
    assert_allclose(results.table(0.1)[["lower", "upper"]], ends[1:])
    shown = [row[-2:] for row in results.summary(0.1).tables[2].body]
    assert_allclose(np.array(shown, dtype=float), ends, rtol=1e-4)
    assert "are selective" in notes(results)
    assert "Selective" in results.table().attrs["note"]
    assert any("Selective" in text.get_text() for text in results.plot_forest().texts)


@pytest.mark.parametrize("df", [20, np.inf])
def test_coverage_of_noise_that_was_selected(df):
    # Only estimates past 3 are selected, and the truth is 0. Go through their quantiles.
    z = stats.t.isf(stats.t.sf(3, df) * (np.arange(200) + 0.5) / 200, df)
    regions = [np.array([[-np.inf, -3 - one], [3 - one, np.inf]]) for one in z]
    ends = Truncation(regions, np.ones(200), df, 15).intervals(z, 0.05)
    assert 0.93 <= np.mean((ends[:, 0] < 0) & (ends[:, 1] > 0)) <= 0.98


@pytest.mark.parametrize("df", [1, 4, 30, 1e3, 1e8])
def test_an_estimated_sigma_gives_students_t(df):
    z = np.array([0.3, -2, 9, 30, 1e4])
    free = Truncation([np.array([[-np.inf, np.inf]])] * 5, np.ones(5), df, 15)
    assert_allclose(free.intervals(z, 0.05)[:, 1] - z, stats.t.isf(0.0225 / 0.995, df), rtol=1e-3)
    naive = 2 * stats.t.sf(np.abs(z), df)
    assert_allclose(free.pvalues(z), naive / (0.9 + 0.1 * naive), rtol=1e-3, atol=1e-250)


RECOMMENDED = {"select": "joint", "refine": True}
BY_SITE = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}


@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
@pytest.mark.parametrize("errors", [{}, {"cov_type": "HC3"}, BY_SITE], ids=["own", "HC3", "site"])
@pytest.mark.parametrize("options", [{}, RECOMMENDED], ids=["default", "recommended"])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.sampled
def test_it_holds_the_usual_interval_and_agrees_with_its_p_value(family, errors, options):
    data = draw(family, slopes=(0.5, -0.3, 0.25)).assign(site=np.arange(300) % 30)
    data["g"] = np.array(list("abc"))[np.digitize(data.pop("x1"), [-0.5, 0.5])]
    usual = fit(data, family, ". - site", **errors, **options)
    got = fit(data, family, ". - site", inference="selective", **errors, **options)
    assert got.selected == usual.selected != []
    assert (got.pvalues >= usual.pvalues).all()
    for alpha in (0.5, 0.2, 0.05, 0.01, 1e-4, *got.pvalues[got.pvalues.between(1e-9, 0.9)] * 1.001):
        ends, inner = got.conf_int(alpha), usual.conf_int(alpha)
        assert ((ends[0] <= inner[0]) & (inner[1] <= ends[1])).all()
        assert ((ends[0] > 0) | (ends[1] < 0)).equals(got.pvalues < alpha)
    assert np.median(np.diff(got.conf_int()) / np.diff(usual.conf_int())) < 2.5


@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
def test_agreement_where_students_t_has_few_degrees_of_freedom():
    for seed in range(15):
        results = fit(draw(n=14, p=5, seed=seed, slopes=(0.9, 0.6)), inference="selective")
        for alpha in np.geomspace(0.002, 0.6, 12):
            ends = results.conf_int(alpha)
            assert ((ends[0] > 0) | (ends[1] < 0)).equals(results.pvalues < alpha)


@pytest.mark.parametrize("errors", [{"cov_type": "HC3"}, BY_SITE], ids=["HC3", "site"])
@pytest.mark.parametrize("options", [{}, {"select": "joint"}], ids=["columns", "joint"])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.sampled
def test_robust_errors_of_the_unmoved_outcome_are_those_of_the_rows(family, errors, options):
    data = with_factor(family).assign(site=np.arange(300) % 30)
    data["time" if family in SURVIVAL else "x5"] += np.linspace(0, 1e-3, 300)  # no ties
    results = fit(data, family, ". - site", stage=1, **errors, **options)
    problem, method = results._data.selection_problem(""), results._record.method
    selection = select(problem, FAMILIES[family], method)
    found = refit(selection.sample, FAMILIES[family], selection.support.columns, method.variance)
    lines = Lines(problem, FAMILIES[family], method, selection, found, np.eye(len(found.params)))
    again = select(problem, lines.family, method, lines.sample).screening
    assert_allclose(again.std_err, results.screening["std_err"], rtol=1e-3)
    assert_allclose(again.estimate, results.screening["estimate"], rtol=1e-3)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_edge_with_robust_errors_against_public_fits(family):
    data = draw(family, n=2000, slopes=(0.8, 0.09 if family == "gaussian" else 0.12))
    options = {"cov_type": "HC0", "stage": 1}
    results = fit(data, family, inference="selective", **options)
    truncation, k = results._final.truncation, results.selected.index("x1") + 1
    edge = truncation.regions[k][-1, 0] * truncation.std_err[k]
    # An offset moves the estimate as the line does. It is selected up to the edge, and no further.
    for share, stays in ((0.85, True), (1.15, False)):
        moved = fit(data, family, offset=-share * edge * data["x1"], **options)
        assert ("x1" in moved.selected) == stays


def test_intervals_do_not_collapse_on_the_concrete_table():
    results = prosgpv(
        "compressive_strength ~ .", real("modeldata", "concrete"), inference="selective"
    )
    ends = results.conf_int()
    assert ((ends[0] < results.params - 1.96 * results.bse) & (results.params < ends[1])).all()


def test_signal_that_screening_drops_counts_as_noise():
    hits = []  # x is independent of the others, so its slope is 2 in every model
    for seed in range(100):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(200, 1)) + 0.05 * rng.normal(size=(200, 4))
        x = rng.normal(size=200)
        y = 2 * x + X.mean(axis=1) + 0.5 * rng.normal(size=200)
        lower, upper = ProSGPV(y, np.c_[x, X], inference="selective").fit().conf_int().loc["x1"]
        hits.append(lower <= 2 <= upper)
    assert np.mean(hits) >= 0.9


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_robust_errors_on_dask_and_in_other_units(family):
    data = draw(family, slopes=(0.6, 0.3)).assign(site=np.arange(300) % 30)
    options = {"inference": "selective", "refine": True, **BY_SITE}
    want = fit(data, family, **options)
    assert_allclose(
        fit(dd.from_pandas(data, 3), family, **options).pvalues, want.pvalues, rtol=1e-3
    )
    scaled = data.assign(x0=1e-90 * data["x0"], y=data["y"] * (1e6 if family == "gaussian" else 1))
    assert_allclose(fit(scaled, family, **options).pvalues, want.pvalues, rtol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_summaries_point_to_it_wherever_it_is_offered(family):
    assert "inference='selective'" in notes(
        fit(draw(family), family, cov_type="HC0", **RECOMMENDED)
    )
    assert "inference='split'" in notes(fit(draw(family), family, criterion="cv"))


def test_trials_give_the_intervals_of_their_rows():
    cells = real("datasets", "UCBAdmissions").assign(y=lambda d: d["Admit"] == "Admitted")
    counts = cells.pivot_table("Freq", ["Dept", "Gender"], "Admit").reset_index()
    options = {"family": "binomial", "inference": "selective", **RECOMMENDED}
    got = prosgpv("cbind(Admitted, Rejected) ~ Dept + Gender", counts, **options)
    want = prosgpv("y ~ Dept + Gender", cells.loc[cells.index.repeat(cells["Freq"])], **options)
    assert_allclose(got.conf_int(), want.conf_int(), atol=1e-3)


def test_a_small_table_of_rates_keeps_its_strong_effects():
    data, terms = real("boot", "breslow"), "C(age) + smoke"
    options = {"family": "poisson", "exposure": "n", "keep": terms}
    got = prosgpv(f"y ~ {terms}", data, inference="selective", **options)
    assert_allclose(np.diff(got.conf_int()) / (3.92 * got.bse.to_frame()), 1, atol=0.03)


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
def test_overdispersion_widens_the_intervals_whatever_the_weights_mean():
    data = draw("negative_binomial")
    robust = sm.Poisson(data["y"], sm.add_constant(data[["x0", "x1"]])).fit(disp=0, cov_type="HC0")
    for weight in (1.0, 0.998):
        got = fit(data, "poisson", "x0 + x1", weights=np.full(300, weight), inference="selective")
        assert (np.diff(got.conf_int()) > np.diff(robust.conf_int())).all()
        assert "'x0', 'x1' are also wider" in notes(got)


@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
@pytest.mark.parametrize("family", ["poisson", "cox", "fine_gray"])
def test_a_level_with_no_events_has_no_bound_under_robust_errors(family):
    data = draw(family).assign(rare=lambda d: d.index < 8)
    data.loc[:7, "status" if family in SURVIVAL else "y"] = 0
    results = fit(data, family, keep="rare", cov_type="HC0", inference="selective")
    assert results.pvalues["rare"] > 0.9


@pytest.mark.parametrize(("family", "share"), [("poisson", 1 / 3), ("binomial", 1)])
def test_the_error_of_a_clustered_slope_by_hand(family, share):
    data = draw(family, n=1200).assign(site=np.arange(1200) % 120)
    results = fit(data, family, "x0", keep="x0", inference="selective", **BY_SITE)
    X, mean = sm.add_constant(data["x0"].to_numpy()), results.fittedvalues.to_numpy()
    variance = mean if family == "poisson" else mean * (1 - mean)
    bread = np.linalg.inv(X.T @ (X * variance[:, None]))
    influence = np.bincount(data["site"], X @ bread[1] * (data["y"] - mean))
    carriers = np.sum(influence**2) ** 2 / np.sum(influence**4)
    multiplier = stats.t.ppf(0.975, share * carriers) / stats.norm.ppf(0.975)
    # Among 120 clusters, the allowance for leverage is about one percent.
    assert 1 <= results._final.truncation.std_err[1] / (results.bse["x0"] * multiplier) < 1.015


def test_a_likelihood_with_too_few_rows_is_refused():
    with pytest.raises(ValueError, match="50 rows for 30 columns. Use inference='split'"):
        fit(draw("binomial", n=50, p=30), "binomial", inference="selective")


def test_too_wide_data_is_refused_before_the_selection(monkeypatch):
    monkeypatch.delattr("prosgpv.inference.estimate.select")
    with pytest.raises(ValueError, match="needs twice as many rows as columns"):
        fit(draw("gamma", n=60, p=40), "gamma", inference="selective")
