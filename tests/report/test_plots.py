import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import draw, fit, notes, with_factor
from numpy.testing import assert_allclose

from prosgpv import datasets, prosgpv

DATA = draw(slopes=(1, -0.8, 0.12)).rename(columns={"x0": r"$\oops$", "x1": "_x1"})
KINDS = ["lasso", "relaxed", "intervals", "bound"]


@pytest.fixture(autouse=True)
def never_shown(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show() was called"))


def line(ax, label):
    return next(line for line in ax.lines if line.get_label().strip() == label)


def test_screening_plot():
    results, (figure, ax) = fit(DATA, stage=1), plt.subplots()
    assert results.plot(ax=ax) is ax
    figure.canvas.draw()
    drawn = np.sort(line(ax, "selected").get_xdata())
    assert_allclose(drawn, np.sort(results.screening["estimate"][results.selected]))
    corners = ax.patches[0].get_verts()
    assert_allclose(ax.transData.inverted().transform(corners)[:, 0].max(), results.null_bound)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("options", [{}, {"inference": "split"}, {"cov_type": "HC1"}])
def test_path_plots_pass_through_the_screening(kind, options):
    results = fit(DATA, **options)
    ax = results.plot_path(kind)
    ax.figure.canvas.draw()
    assert line(ax, "chosen lambda").get_xdata()[0] == results.lambda_
    lambdas, values = line(ax, "_x1").get_data()
    row, drawn = results.screening.loc["_x1"], values[lambdas == results.lambda_][0]
    if kind == "lasso":
        assert row["estimate"] < drawn < 0
    else:
        assert_allclose(drawn, row["upper" if kind == "bound" else "estimate"])
    legend = [text.get_text().strip() for text in ax.get_legend().get_texts()]
    assert {"null region", r"\$\oops\$", "_x1"} <= set(legend)


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC1"}, {"null_bound": 0.3}])
def test_a_joint_plot_shows_evidence_against_what_is_needed(family, options):
    results = fit(with_factor(family), family, select="joint", stage=1, keep="x3", **options)
    ax = results.plot()
    table = results.screening.loc[[tick.get_text() for tick in ax.get_yticklabels()]]
    bars = sorted(ax.patches, key=lambda bar: bar.get_y())
    scores = np.array([bar.get_width() for bar in bars])
    assert_allclose(scores, table["estimate"].abs() / table["std_err"])
    needed, rows = line(ax, "needed to pass").get_data()
    assert list(table.index[rows]) == [name for name in table.index if name != "x3"]
    assert list(scores[rows] > needed) == list(table["sgpv"].iloc[rows] == 0)
    assert "z score" in ax.get_xlabel()
    assert "not the size or direction" in ax.texts[-1].get_text()


@pytest.mark.parametrize("kind", KINDS)
def test_joint_paths_have_no_sign(kind):
    data = with_factor()
    ax = fit(data.assign(y=-data["y"]), select="joint").plot_path(kind)
    assert all((line(ax, name).get_ydata() >= 0).all() for name in ("x0", "g"))
    assert "term" in ax.get_ylabel()
    assert "not an effect's size" in ax.texts[-1].get_text()


def test_only_a_joint_summary_speaks_of_evidence():
    joint, default = fit(with_factor(), select="joint"), fit(with_factor())
    assert "not effect sizes" in joint.summary().tables[1].title
    assert "measures the evidence" in notes(joint)
    assert "evidence" not in str(default.summary())


def test_zoom():
    ax = fit(DATA).plot_path(lambda_max=0.1, ylim=(-0.2, 0.2))
    assert ax.get_xlim()[1] < 0.12
    assert ax.get_ylim() == (-0.2, 0.2)


def test_criterion_plot(family):
    results = fit(draw(family), family)
    assert_allclose(results.plot_criterion().lines[0].get_ydata(), results.path["criterion"])


def test_many_columns_stay_legible():
    results = fit(draw(n=400, p=2000), screen="sis")
    ax = results.plot()
    assert len(ax.get_yticklabels()) == 40
    assert "top 40 of 66" in ax.get_title()
    wide = fit(draw(n=100, p=2000))
    assert all(len(wide.plot_path(kind).get_legend().get_texts()) < 18 for kind in KINDS)


@pytest.mark.parametrize("plot", ["plot_path", "plot_criterion"])
def test_no_path(plot):
    with pytest.raises(ValueError, match="no lasso"):
        getattr(fit(DATA, stage=1), plot)()


@pytest.mark.filterwarnings("ignore:Screening dropped")
@pytest.mark.parametrize("select", ["columns", "joint"])
def test_the_screening_plot_has_the_summarys_verdicts(select):
    results = prosgpv("target ~ .", datasets.load_diabetes()[:150], select=select, refine=True)
    verdicts = {row[-1] for row in results.summary().tables[1].body}
    legend = {text.get_text() for text in results.plot().get_legend().get_texts()}
    assert "refined out" in verdicts
    assert legend - {"null region", "needed to pass"} == verdicts


@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
@pytest.mark.parametrize("family", ["quasibinomial", "ordinal"])
def test_an_effect_under_separation(family):
    data = draw(n=150).assign(x0=np.arange(150.0), y=(np.arange(150) >= 60) * 1)
    ax = fit(data, family, "x0", keep="x0").plot_effect("x0")
    ax.figure.canvas.draw()
    assert 0 < ax.get_ylim()[0] < 1 < ax.get_ylim()[1] < np.inf


def test_a_dollar_in_a_curves_label_is_escaped_once():
    data = with_factor("cox").replace({"a": "$5-$9"}).rename(columns={"g": "US$"})
    results, new = fit(data, "cox"), data.drop_duplicates("US$").assign(x0=0.0)
    by_index, by_value = (
        [text.get_text() for text in results.plot_survival(rows).get_legend().get_texts()]
        for rows in (new.set_index("US$", drop=False), new)
    )
    assert r"\$5-\$9" in by_index
    assert r"US\$ = \$5-\$9" in by_value
