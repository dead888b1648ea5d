"""Every combination works, unless the manual's table says that it is refused."""

import re
from itertools import combinations_with_replacement

import numpy as np
import pytest
from helpers import ROOT, draw, holed_copies, options_of, partitioned
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import sparse

from prosgpv import ProSGPV, load, prosgpv

pytestmark = pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")

# A design: its name in the table, its family, and its outcome.
DESIGNS = {
    "linear": ("linear", "gaussian", "y"),
    "logistic": ("logistic", "binomial", "y"),
    "grouped": ("logistic", "binomial", "cbind(y, failures)"),
    "Poisson": ("Poisson", "poisson", "y"),
    "negative binomial": ("negative binomial", "negative_binomial", "y"),
    "Cox": ("Cox", "cox", "Surv(time, status)"),
    "start-stop": ("Cox", "cox", "Surv(start, time, status)"),
    "quasi-Poisson": ("quasi-Poisson", "quasipoisson", "y"),
    "quasi-binomial": ("quasi-binomial", "quasibinomial", "y"),
    "Gamma": ("Gamma", "gamma", "y"),
    "ordinal": ("ordinal", "ordinal", "y"),
    "Fine-Gray": ("Fine-Gray", "fine_gray", "Surv(time, status)"),
}
WRITTEN = """stage=1 screen="sis" criterion="aic" criterion="cv" null_bound="sigma"
    null_bound="gvif" standardize=False select="terms" select="joint" refine=True inference="split"
    inference="selective" """
CHOICES = {code: eval(f"dict({code})") for code in WRITTEN.split()} | {
    "keep": {"keep": "x3"},
    "treatment": {"treatment": "x0"},
    "weights": {"weights": "w"},
    "offset": {"offset": "o"},
    "exposure": {"exposure": "e"},
    "subject": {"subject": "id"},
    "robust errors": {"cov_type": "HC0"},
    "clustered errors": {"cov_type": "cluster", "cov_kwds": {"groups": "c"}},
    "two-way clusters": {"cov_type": "cluster", "cov_kwds": {"groups": ["c", "t"]}},
    'cov_type="CR2"': {"cov_type": "CR2", "cov_kwds": {"groups": "c"}},
    'cov_type="survey"': {"cov_type": "survey", "cov_kwds": {"groups": "c", "strata": "h"}},
    'cov_type="HC3"': {"cov_type": "HC3"},
    "absorb": {"absorb": "u"},
    "random effects": {"random": " + (1 | u)"},
    **{name: {"data": name} for name in ("sparse", "Dask", "imputed copies")},
}
AXES = Figure().subplots()
ROWS = []  # the table of the latest fit


def residuals(results):
    assert np.isfinite(results.resid).all()
    assert results.resid.std() > 0.05


def refit(results):
    fixed = slice(len(results.params))  # MixedLM's variances follow
    assert_allclose(results.refit.params[fixed], results.params, atol=1e-9)
    assert_allclose(results.refit.bse[fixed], results.bse, rtol=1e-5, atol=1e-9)


def aic(results):
    if hasattr(results, "icc") and results.family == "gaussian":  # its llf is REML's
        assert -results.aic + results.bic == pytest.approx(
            (np.log(results.nobs) - 2) * (len(results.params) + 2)
        )
        return
    size = round(results.aic / 2 + results.llf, 6) - 20 * hasattr(results, "absorbed")
    assert 0 <= size - len(results.params) <= 3  # nuisance parameters


def substitutes(results):
    table = results.substitutes()
    assert table.groupby("selected")["weight"].sum().between(0.95, 1 + 1e-9).all()
    assert table["correlation"].abs().max() == 1


def stability(results):
    assert results.stability(2, progress=False).columns[results.selected[0]] >= 0.5


def beats_chance(validation):
    metrics = validation.metrics["estimate"]
    chance = {"r2": 0, "deviance_explained": 0, "auc": 0.5, "concordance": 0.5}[metrics.index[0]]
    assert chance + 0.1 < metrics.iloc[0] < 1
    assert 0.3 < metrics["calibration_slope"] < 2


def calibration_curve(results):
    curve = results.validate(ROWS[-1], time=0.3).curve
    assert curve["predicted"].between(0, 1).all()
    assert curve.corr().iloc[0, 1] > 0.8


def effects(results):
    name, scale = results.selected[0], np.positive if results.family == "gaussian" else np.exp
    effect, row = results.effect(name, 2, reference=0).iloc[0], results.table(per="sd").iloc[0]
    assert effect["estimate"] == pytest.approx(scale(2 * results.params[name]), abs=1e-9)
    assert row["lower"] < row["estimate"] < row["upper"]


def average_effect(results, **given):
    given |= {"time": 0.3} if results.family in ("cox", "fine_gray") else {}
    if hasattr(results, "absorbed") and results.family != "gaussian":
        given["scale"] = "ratio"
    row = results.average_effect(results.selected[0], **given).iloc[-1]
    assert 0 < row["lower"] < row["estimate"] < row["upper"]


def predictions(results):
    found = results.get_prediction(ROWS[-1])
    assert_allclose(found.predicted_mean, results.predict(ROWS[-1]), atol=1e-9, equal_nan=False)
    assert np.all(found.se_mean > 0)


def proportional_odds(results):
    assert results.po_test()["pvalue"].between(1e-4, 1).all()  # they are proportional here


def incidence(results):
    ends = [results.predict_incidence(ROWS[-1], 0.3, which=end) for end in ("lower", "upper")]
    assert np.all((ends[0] > 0) & (ends[0] < ends[1]) & (ends[1] <= 1))


def proportional_hazards(results):
    assert results.ph_test()["pvalue"].between(1e-6, 1).all()  # they are proportional here


def diagnostics(results):
    figure = results.plot_diagnostics()
    assert len(figure.axes) >= 4
    for ax in figure.axes:
        assert np.isfinite(ax.collections[0].get_offsets()).all()


def reports(results):
    place = 1 if hasattr(results, "controls") else 2
    assert results.selected[0] in str(results.summary().tables[place])
    assert results.table()["pvalue"].iloc[0] == pytest.approx(results.pvalues[results.selected[0]])
    assert results.term_tests()["pvalue"].iloc[0] < 0.01


def draws(plot):
    AXES.clear()
    assert any(np.isfinite(line.get_ydata()).any() for line in plot(AXES).lines)


USES = {
    "resid": residuals,
    "refit": refit,
    "aic": aic,
    "stability()": stability,
    "substitutes()": substitutes,
    "validate()": lambda res: beats_chance(res.validate(folds=2, repeats=1, progress=False)),
    "validate(time=1)": calibration_curve,
    "validate(new)": lambda res: beats_chance(res.validate(ROWS[-1])),
    "effects": effects,
    "average_effect()": average_effect,
    "average_effect(data=new)": lambda res: average_effect(res, data=ROWS[-1]),
    "plot_ph()": lambda res: draws(lambda ax: res.plot_ph(res.selected[0], ax)),
    "get_prediction()": predictions,
    "ph_test()": proportional_hazards,
    "plot_diagnostics()": diagnostics,
    "po_test()": proportional_odds,
    "predict_incidence()": incidence,
    'plot_path("bound")': lambda res: draws(
        lambda ax: res.plot_path(ax=ax, lambda_max=res.lambda_)
    ),
    "reports": reports,
}


NAMES = {name for name, _, _ in DESIGNS.values()}


def combinations_in(cell):
    """Yield the sets of names that a cell of the table stands for."""
    for item in cell.split(", "):
        item = item.replace("any GLM", "any family but linear and ordinal and Cox and Fine-Gray")
        names, _, excepted = item.partition("any family but ")
        together = set(filter(None, names.split(" + ")))
        if excepted:
            yield from (together | {name} for name in NAMES - set(excepted.split(" and ")))
        else:
            yield together


def read_table():
    page = (ROOT / "docs" / "reference" / "limits.md").read_text(encoding="utf-8")
    for cells in re.findall(r"^\| (.*?) \| (.*?) \|", page.replace("`", ""), re.MULTILINE)[2:]:
        this, others = (list(combinations_in(cell)) for cell in cells)
        yield from (a | b for a in this for b in others)


REFUSED = list(read_table())
# What the refusal must say, for each combination that has all of some names.
REASONS = {
    "exposure": "exposure is for family 'poisson', 'negative_binomial', 'quasipoisson', not",
    "subject": "subject is for family 'cox', not",
    'null_bound="sigma"': "null_bound='sigma' needs a residual SD",
    'stage=1 + screen="sis"': "stage=1 makes every column a candidate",
    'criterion="aic"': "criterion='aic' picks the lasso's lambda, and .* runs no lasso",
    'criterion="cv" + stage=1': "criterion='cv' picks .* stage=1 runs no lasso",
    'criterion="cv" + screen="sis"': "criterion='cv' picks .* screen='sis' runs no lasso",
    "standardize=False": "a term of several columns has no units",
    'inference="split" + imputed copies': "'split' .* predicted from the other rows",
    'inference="selective" + imputed copies': "'selective' .* predicted from the other rows",
    'inference="split" + treatment': "'split' is not needed with treatment=",
    'inference="selective" + treatment': "'selective' is not needed with treatment=",
    'inference="selective" + criterion="cv"': "cross-validation needs the individual rows",
    "Dask + Cox": "risk sets need all the rows sorted by time",
    "Dask + Fine-Gray": "risk sets need all the rows sorted by time",
    "Dask + ordinal": "thresholds are fitted anew to all the rows",
    "refit + ordinal": "no `refit` for an ordinal model",
    "refit + Fine-Gray": "statsmodels has no competing risks",
    "get_prediction()": "predictions have no intervals",
    **{
        f"absorb + {name}": "absorb= is for linear, Poisson and quasi-Poisson"
        for name in NAMES - {"linear", "Poisson", "quasi-Poisson"}
    },
    **{
        f"random effects + {name}": "Random effects are for linear, logistic and Poisson"
        for name in NAMES - {"linear", "logistic", "Poisson"}
    },
    **{
        f"random effects + {name}": "cannot be used with random effects"
        for name, options in CHOICES.items()
        if options.keys() & {"cov_type", "absorb"}
    },
    "random effects + Dask": "need each group's rows together",
    'random effects + inference="selective"': "with random effects it is for linear models",
    "random effects + refit + logistic": "no `refit` for a logistic or Poisson mixed model",
    "random effects + refit + Poisson": "no `refit` for a logistic or Poisson mixed model",
    "random effects + refit + linear": "MixedLM takes no weights",
    "absorb + Dask": "absorb= needs the rows",
    "absorb + imputed copies": "each copy would have effects of its own",
    'absorb + inference="split"': "selection half would have no estimated effects",
    'absorb + inference="selective"': "is for linear models: the normal approximation",
    'absorb + cov_type="HC3"': "leverage on the absorbed effects",
    'absorb + cov_type="survey"': "cannot pay for many effects",
    "absorb + refit": "no `refit` with absorb=",
    **{
        f'cov_type="CR2" + {name}': "by their hat matrix"
        for name in ("Cox", "Fine-Gray", "ordinal")
    },
    **{
        f"{errors} + {other}": f"cov_type='{name}' cannot be used with"
        for errors, name in (
            ("two-way clusters", "cluster"),
            ('cov_type="CR2"', "CR2"),
            ('cov_type="survey"', "survey"),
        )
        for other in ("Dask", 'inference="selective"', 'inference="split"')
    },
    'aic + cov_type="survey"': "no true likelihood",
    **{
        f"aic + {name}": "no true likelihood"
        for name in ("quasi-Poisson", "quasi-binomial", "Fine-Gray")
    },
    'Dask + criterion="cv"': "criterion='cv' needs the rows, and a Dask",
    'Dask + inference="split"': "inference='split' needs the rows, and a Dask",
    'Dask + select="joint"': "select='joint' is for linear models only",
    "Dask + resid": "resid needs the individual rows, and a fit to a Dask",
    "Dask + refit": "refit needs the individual rows, and a fit to a Dask",
    "Dask + stability()": r"stability\(\) needs the individual rows, and a fit to a Dask",
    "Dask + substitutes()": r"substitutes\(\) needs the individual rows, and a fit to a Dask",
    "treatment + substitutes()": "the controls are not meant to be read",
    "Dask + validate()": "no new data needs the individual rows, and a fit to a Dask",
    "average_effect() + start-stop": "count a subject several times",
    "imputed copies + plot_ph()": r"plot_ph\(\) needs a single data set",
    "validate(time=1) + start-stop": "every subject followed from time 0",
    'Dask + plot_path("bound")': "refit at every lambda, which would read the Dask",
    "remove_data=True": "needs the data, but these results were saved with remove_data=True",
    'plot_path("bound") + stage=1': "no path to plot",
    'plot_path("bound") + screen="sis"': "no path to plot",
    "imputed copies + resid": "resid needs a single data set",
    "imputed copies + refit": "refit needs a single data set",
    "imputed copies + aic": "imputed copies has no 'aic'",
    "imputed copies + ph_test()": r"ph_test\(\) needs a single data set",
    "imputed copies + plot_diagnostics()": r"diagnostics\(\) needs a single data set",
    "Dask + plot_diagnostics()": r"diagnostics\(\) needs the individual rows",
    "imputed copies + po_test()": r"po_test\(\) needs a single data set",
    **{f"po_test() + {name}": "needs an ordinal model" for name in NAMES - {"ordinal"}},
    **{
        f"predict_incidence() + {name}": "needs family='fine_gray'"
        for name in NAMES - {"Fine-Gray"}
    },
    "refit + weights + Cox": "PHReg has no weights",
    **{
        f"{use} + {family}": words
        for use, words in {
            "ph_test()": r"ph_test\(\) needs a Cox model",
            "plot_ph()": r"plot_ph\(\) needs a Cox model",
            "validate(time=1)": "time= is for survival models",
        }.items()
        for family in NAMES - {"Cox"}
    },
}


def reasons(combination):
    return [words for names, words in REASONS.items() if set(names.split(" + ")) <= combination]


def fit(design, chosen):
    _, family, outcome = DESIGNS[design]
    options = {key: value for name in chosen for key, value in CHOICES[name].items()}
    options |= options_of(family)
    data, rows = draw(family, 160, 3, slopes=(1.6, -1.0)), np.arange(160)
    data = data.assign(g=np.array(list("abc"))[np.digitize(data.pop("x1"), [-0.5, 0.5])])
    data = data.assign(x3=np.sin(rows), w=1 + rows % 3, o=rows / 999, e=1 + rows / 999, id=rows)
    data = data.assign(c=rows // 4, s=rows % 2, t=rows % 23, h=rows // 40, u=rows // 8)
    data["start"] = data.get("time", 0) * (rows % 3) / 9
    if design == "grouped":
        data = data.assign(y=2 * data["y"], failures=2 - 2 * data["y"] + rows % 2)
    container = options.pop("data", None)
    ROWS[:] = [data]
    if container == "sparse":
        by_row = options.keys() & {"weights", "offset", "exposure", "subject", "absorb"}
        options |= {role: data[options[role]].to_numpy() for role in by_row}
        if "cov_kwds" in options:
            options["cov_kwds"] = {key: data[name] for key, name in options["cov_kwds"].items()}
        y = data[re.findall(r"\b[a-z]+\b(?!\()", outcome)].to_numpy()
        X = sparse.csc_array(data[["x0", "x2", "x3"]].to_numpy())
        options |= {"treatment": "x1"} if "treatment" in options else {}
        data = data.rename(columns={"x0": "x1"})
        data = data.assign(offset=data["o"], exposure=data["e"], absorb=data["u"])
        ROWS[:] = [data.assign(successes=data.get("y"), stop=data.get("time"))]
        return ProSGPV(y, X, family=family, **options).fit()
    if container:
        data = partitioned(data, [0, 160]) if container == "Dask" else holed_copies(data, ["x2"], 2)
    formula = f"{outcome} ~ x0 + x2 + x3 + g" + " + strata(s)" * (design == "start-stop")
    formula += options.pop("random", "")
    return prosgpv(formula, data, family=family, progress=False, **options)


def refusals(design, *chosen):
    present = {design, DESIGNS[design][0], *chosen, *(() if "sparse" in chosen else ["factors"])}
    if "subject" not in chosen:
        present.add("no subject")
    return [reasons(combination)[0] for combination in REFUSED if combination <= present]


def check(call, design, *chosen):
    """Return what the call gives, or None if the table says that it is refused, as it must be."""
    expected = refusals(design, *chosen)
    if not expected:
        return call()
    with pytest.raises((ValueError, AttributeError), match="|".join(expected)):
        call()
    return None


def test_the_table_has_only_known_names():
    known = {*DESIGNS, *CHOICES, *USES, "factors", "no subject", "remove_data=True"}
    assert len(REFUSED) == 180
    assert set().union(*REFUSED) <= known


def test_each_refusal_has_one_reason():
    assert [combination for combination in REFUSED if len(reasons(combination)) != 1] == []


PAIRS = [
    (a, b)
    for a, b in combinations_with_replacement(CHOICES, 2)
    if a == b or CHOICES[a].keys().isdisjoint(CHOICES[b])
    if (a, b) != ("random effects", "sparse")  # a matrix has no formula
]


def each_once(choices):
    """Yield each design with each choice. By default a choice runs in one design that takes it."""
    for k, chosen in enumerate(choices):
        takers = [design for design in DESIGNS if not refusals(design, *chosen)] or list(DESIGNS)
        for design in DESIGNS:
            marks = () if design == takers[k % len(takers)] else pytest.mark.exhaustive
            yield pytest.param(design, chosen, marks=marks, id=" + ".join([design, *chosen]))


@pytest.mark.parametrize(("design", "pair"), list(each_once(PAIRS)))
def test_pairs_of_options(design, pair):
    results = check(lambda: fit(design, pair), design, *pair)
    assert results is None or results.selected[0] == ("x1" if "sparse" in pair else "x0")


@pytest.mark.parametrize("design", DESIGNS)
def test_options_that_a_design_refuses(design):
    refused = [name for name in CHOICES if refusals(design, name)]
    assert refused
    for name in refused:
        assert check(lambda name=name: fit(design, [name]), design, name) is None


SINGLES = [*([name] for name in CHOICES), ["Dask", "robust errors"], ["Dask", "clustered errors"]]
SINGLES += [["random effects", name] for name in ("weights", "imputed copies", "treatment")]


@pytest.mark.parametrize(("design", "chosen"), list(each_once(SINGLES)))
def test_uses_of_results(design, chosen):
    if results := check(lambda: fit(design, chosen), design, *chosen):
        for name, use in USES.items():
            check(lambda use=use: use(results), design, name, *chosen)


@pytest.mark.parametrize("design", DESIGNS)
def test_uses_of_results_that_were_saved_without_data(design, tmp_path):
    fit(design, []).save(tmp_path / "fit", remove_data=True)
    results = load(tmp_path / "fit")
    for name, use in USES.items():
        check(lambda use=use: use(results), design, name, "remove_data=True")
