"""The summary as a notebook shows it."""

import numpy as np
import pytest
from helpers import draw, fit, notes
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
SPLINE = "bs(x0, df=4)"


@pytest.mark.parametrize(
    "options", [{"select": "joint"}, {"treatment": SPLINE}, {"keep": SPLINE, "cov_type": "HC0"}]
)
@pytest.mark.parametrize("family", ["gaussian", "binomial", "cox"])
@pytest.mark.sampled
def test_a_spline_has_a_test_and_no_ratios(family, options):
    results = fit(draw(family, slopes=(0.8, 1)), family, f"x1 + {SPLINE}", **options)
    table = results.summary().tables[1 if "treatment" in options else 2]
    (name, *test), *basis = (row for row in table.body if row[0].startswith(SPLINE))
    assert name == f"{SPLINE}: test on 4 df"
    (place,) = np.flatnonzero(test)
    assert table.head[1 + place].startswith("P>")
    assert_allclose(test[place].value, results.term_tests()["pvalue"][SPLINE], atol=1e-300)
    assert_allclose([row[1].value for row in basis], results.params.filter(like=SPLINE), atol=1e-12)
    assert not any(cell for row in basis for cell in row[3:])
    assert "plot_effect('x0')" in notes(results)
