"""Nothing hangs, and a design past a limit is refused before it is built."""

from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from helpers import assert_same, draw, fit
from numpy.testing import assert_allclose
from scipy import sparse

from prosgpv import ProSGPV, prosgpv
from prosgpv.design.coding import limits


@pytest.mark.parametrize("level", [-40, 6, 300])
@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize(("n", "p"), [(300, 4), (100, 600)])
@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial", "cox"])
@pytest.mark.filterwarnings("ignore:Screening dropped", "ignore:The counts are overdispersed")
@pytest.mark.sampled
def test_an_offset_far_from_zero(family, n, p, form, level):
    values, offset = draw(family, n, p).to_numpy(), np.linspace(-0.5, 0.5, n)
    model = ProSGPV(values[:, p:], form(values[:, :p]), family=family)
    got, want = model.fit(offset=offset + level), model.fit(offset=offset)
    assert got.candidates == want.candidates
    assert_allclose(got.params[got.selected], want.params[want.selected], rtol=1e-5)


@pytest.mark.parametrize("container", [lambda data: data, lambda data: dd.from_pandas(data, 2)])
@pytest.mark.parametrize(
    "terms",
    [
        "f * g",
        "bs(x0, df=100000)",
        "te(cr(x0, df=300), cr(x1, df=300))",
        ":".join(f"b{j}" for j in range(16)),
    ],
)
def test_too_large(terms, container):
    rng = np.random.RandomState(0)
    labels = {name: np.char.add("L", rng.randint(0, 1000, 20_000).astype(str)) for name in "fg"}
    labels |= {f"b{j}": rng.choice(["a", "b"], 20_000) for j in range(16)}
    with pytest.raises(ValueError, match="too large"):
        fit(container(draw(n=20_000).assign(**labels)), terms=terms)


@pytest.mark.parametrize("select", ["terms", "joint"])
def test_one_long_product(select):
    data = draw(n=100, p=32, slopes=(2,))
    assert fit(data, terms="x0 + " + ":".join(data.columns[:32]), select=select).selected == ["x0"]


def test_a_sum_too_long_for_python():
    data = draw(n=20, p=3000)
    with pytest.raises(ValueError, match="too long.*Compute it as a column"):
        prosgpv(f"I({'+'.join(data.columns[:-1])}) ~ y", data)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_decimals_on_dask(family):
    data = draw(family)
    exact = data.assign(x0=data["x0"].map(Decimal))
    with dask.config.set({"dataframe.convert-string": False}):
        assert_same(fit(dd.from_pandas(exact, 2), family), fit(data, family), 1e-6)


@pytest.mark.parametrize("term", ["bs(x0, df=30, degree=20)", "bs(x0, 30, None, 25)"])
def test_a_degree_that_would_crash_scipy(term):
    with pytest.raises(ValueError, match="above the limit of 19"):
        fit(draw(), terms=term)


@pytest.mark.parametrize("select", ["columns", "joint"])
@pytest.mark.parametrize("container", [lambda data: data, lambda data: dd.from_pandas(data, 1)])
def test_crossed_booleans_count_by_their_columns(container, select, monkeypatch):
    flags = np.random.RandomState(0).uniform(size=(4, 300)) < 0.5
    data = container(draw().assign(**dict(zip("abcd", flags, strict=True))))
    monkeypatch.setattr(limits, "MOST_CELLS", 14 * 300)
    with pytest.raises(ValueError, match="too large: about 15 columns"):  # 2 ** 4 cells, less one
        fit(data, terms="a:b:c:d", select=select)
    assert len(fit(data, terms="a*b*c*d").params_full) == 16  # of which 11 are built
