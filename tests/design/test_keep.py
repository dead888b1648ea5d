"""`keep` takes a term by its name in the formula, or by the name that `table()` shows."""

import pytest
from helpers import fit, with_factor


@pytest.mark.parametrize(
    ("term", "shown"),
    [
        ("relevel(h, 'b')", "h"),
        ("C(h, Sum)", "h"),
        ("bs(x2, df=4)", "x2 (spline)"),
        ("I(x2 ** 2)", "x2^2"),
        ("x2:relevel(h, 'b')", "x2 \u00d7 h"),
    ],
)
def test_the_name_that_the_table_shows(term, shown):
    data = with_factor().assign(h=list("abc") * 100)
    assert fit(data, terms=f"x0 + g + {term}").selected_terms == ["x0", "g"]
    results = fit(data, terms=f"x0 + g + {term}", keep=shown)
    assert results.selected_terms == ["x0", "g", term]
    assert shown in set(results.table()["term"])


@pytest.mark.parametrize("terms", ["bs(x2, df=4)", "C(x2 > 0) + I(x2**2)"])
def test_a_column_inside_other_terms_is_pointed_to_them(terms):
    with pytest.raises(ValueError, match=r"keep has 'x2'.*as the formula does: '(bs|C)\(x2"):
        fit(with_factor(), terms=f"x0 + {terms}", keep="x2")
