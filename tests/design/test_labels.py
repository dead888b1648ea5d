"""Labels as Stata, SAS, SPSS and spreadsheets hand them over: the same checks in every role."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import FIXTURES, draw, fit, partitioned, with_factor
from numpy.testing import assert_allclose

import prosgpv as package
from prosgpv import ProSGPVWarning, prosgpv
from prosgpv.design.tables import label_patterns

COX = draw("cox")
DIED = COX["status"] == 1


def through_stata(frame, labels=None, **options):
    file = io.BytesIO()
    frame.to_stata(file, write_index=False, value_labels=labels)
    file.seek(0)
    return pd.read_stata(file, **options)


def as_bytes(text):
    return pd.Series([value.encode() for value in text], dtype=object)


STORAGE = {
    "text": lambda text: text,
    "bytes": as_bytes,
    "categories": lambda text: text.astype("category"),
    "categories of bytes": lambda text: as_bytes(text).astype("category"),
}
ROLES = {
    "predictor": lambda data: fit(data, "cox", "x0 + q"),
    "in code": lambda data: fit(data, "cox", "x0 + C(q)"),
    "stratum": lambda data: fit(data, "cox", "x0 + strata(q)"),
    "cluster": lambda data: fit(data, "cox", "x0", cov_type="cluster", cov_kwds={"groups": "q"}),
    "status": lambda data: prosgpv("Surv(time, q == 'north') ~ x0", data),
    "cause": lambda data: prosgpv(
        "Surv(time, q) ~ x0", data, family="fine_gray", event="north", censored="south"
    ),
    "outcome": lambda data: prosgpv("I(q == 'north') ~ x0", data, family="binomial"),
}
PLACES = ["north", "south", *(f"ward {letter}" for letter in "abcdefghij")]


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize(
    ("odd", "message"),
    [("", "missing value"), ("#REF!", "missing value"), ("North", "case"), ("north.", "punctu")],
)
@pytest.mark.filterwarnings("ignore:(?!'q')")
@pytest.mark.sampled
def test_a_doubtful_label(role, storage, odd, message):
    text = pd.Series(np.resize([*PLACES, odd], 300).tolist())
    with pytest.warns(ProSGPVWarning, match=f"^'q' has .*{message}"):
        ROLES[role](COX.assign(q=STORAGE[storage](text)))


@pytest.mark.parametrize("role", ["status", "cause", "outcome"])
def test_a_slip_of_one_letter_in_the_outcome(role):
    with pytest.warns(ProSGPVWarning, match="one letter: 'north', 'notrh'"):
        ROLES[role](COX.assign(q=np.resize(["north", "south", "east", "notrh"], 300)))


@pytest.mark.parametrize("code", [999, -99, 98])
@pytest.mark.parametrize(
    "call",
    [
        *(ROLES[role] for role in ("in code", "stratum", "cluster")),
        lambda data: prosgpv("q ~ x0", data, family="ordinal"),
        lambda data: prosgpv("x0 ~ x1 + C(q)", partitioned(data, [0, 5, 300])),
    ],
)
def test_a_code_for_a_missing_value(call, code):
    with pytest.warns(ProSGPVWarning, match=f"q.?' has {code} as a level, apart"):
        call(COX.assign(q=np.resize([*range(1, 12), code], 300)))


@pytest.mark.parametrize(
    ("labels", "codes"),
    [
        ([1, 2, 3, 4, 5, 8, 9], [8, 9]),
        ([-9, -8, 0, 1, 2, 3, 77], [-9, -8, 77]),
        ([0, 1, 9], [9]),
        (["1", "2", "3", "999"], [999]),
        ([1, 2, 3, 555], [555]),
        *((fine, []) for fine in (range(11), range(-3, 4), [-1, 0, 1], [0, 1, 2, 4, 8])),
        *((fine, []) for fine in ([4, 6, 8], [1, 10, 100], [0, 25, 50, 75, 99], [3, 4, 5, 6, 8])),
    ],
    ids=str,
)
def test_which_numbers_stand_apart(labels, codes):
    assert label_patterns.missing_codes(list(labels)) == codes


@pytest.mark.parametrize("labels", [("Dead", "Alive"), ("Yes", "No"), ("Tot", "Lebend")])
@pytest.mark.parametrize("ordered", [True, False])
def test_a_status_whose_first_label_is_the_event(labels, ordered):
    coded = COX.assign(status=np.where(DIED, 1, 2).astype("int8"))
    data = through_stata(coded, {"status": dict(enumerate(labels, 1))}, order_categoricals=ordered)
    advice = f"Surv(time, status == {labels[0]!r})"
    with pytest.warns(ProSGPVWarning, match="The event is taken to be") as caught:
        fit(data, "cox", "x0")
    assert advice in str(caught[0].message)
    assert_allclose(prosgpv(f"{advice} ~ x0", data).params, fit(COX, "cox", "x0").params, atol=1e-9)


@pytest.mark.parametrize("labels", [("Alive", "Dead"), ("No", "Yes"), ("Censored", "Graft")])
def test_a_status_whose_labels_confirm_the_order(labels):
    data = through_stata(COX.astype({"status": "int8"}), {"status": dict(enumerate(labels))})
    assert_allclose(fit(data, "cox", "x0").params, fit(COX, "cox", "x0").params, atol=1e-9)


def test_a_binary_outcome_coded_yes_then_no():
    data = draw("binomial")
    data = through_stata(data.assign(y=(2 - data["y"]).astype("int8")), {"y": {1: "Yes", 2: "No"}})
    with pytest.warns(ProSGPVWarning, match=r"y = 'No'.*I\(y == 'Yes'\)"):
        fit(data, "binomial")


@pytest.mark.filterwarnings("ignore:Selected for the sake")
@pytest.mark.parametrize("terms", ["x0 + age", "x0 + strata(age)", "."])
@pytest.mark.parametrize("spread", [5, 500])
def test_a_number_with_a_value_label(terms, spread):
    age = np.minimum(3000 + spread * COX["x1"], 3000 + spread).round().astype("int16")
    data = through_stata(COX.assign(age=age), {"age": {3000 + spread: "75 or older"}})
    with pytest.warns(ProSGPVWarning, match="'age'.*'75 or older'|'75 or older'.*'age'"):
        fit(data[:100] if terms == "." else data, "cox", terms, stage=2)


@pytest.mark.parametrize("role", ["y", "x0", "w", "site"])
def test_statas_missing_values_name_their_column(role):
    data = draw().assign(w=1.0, site=np.arange(300.0) % 30)
    data.loc[:5, role] = np.nan
    options = {"weights": "w", "cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    with pytest.raises(TypeError, match=f"'{role}' holds.*StataMissingValue.*NaN"):
        fit(through_stata(data, convert_missing=True), **options)


@pytest.mark.parametrize(
    "classes", [["1", "10", "2"], ["grade 1", "grade 10", "grade 2"], ["10-19", "20+", "5-9"]]
)
def test_ranks_in_alphabetical_order(classes):
    data = draw("ordinal")
    data["y"] = pd.Categorical.from_codes(data["y"].clip(0, 2), classes, ordered=True)
    with pytest.warns(ProSGPVWarning, match="'y' are ranked in alphabetical order"):
        fit(data, "ordinal")


@pytest.mark.parametrize(
    "store",
    [
        lambda data: data.assign(g=as_bytes(data["g"])),
        lambda data: data.assign(g=as_bytes(data["g"]).astype("category")),
        lambda data: data.assign(
            g=pd.Series([v.encode("latin-1") for v in data["g"]], dtype=object)
        ),
        lambda data: {**data, "g": np.array(list(as_bytes(data["g"])))},
        lambda data: pl.DataFrame({**data.drop(columns="g"), "g": list(as_bytes(data["g"]))}),
        lambda data: partitioned(data.assign(g=as_bytes(data["g"])), [0, 9, 300]),
    ],
)
def test_bytes_are_text(store):
    data, terms = with_factor().replace({"c": "\u00e7a"}), "g + x0:I(g == 'b')"
    got, want = (fit(table, terms=terms, keep=terms) for table in (store(data), data))
    pd.testing.assert_series_equal(got.params, want.params, atol=1e-9)
    assert_allclose(want.predict(store(data)), want.fittedvalues, atol=1e-9)


def starts_with_b(labels):
    return np.array([label.startswith(b"b") for label in labels])


@pytest.mark.parametrize("storage", ["bytes", "categories of bytes"])
@pytest.mark.parametrize(
    "code",
    [
        *("g == b'b'", "g.isin([b'b'])", "g.str.decode('ascii') == 'b'", "~(g != b'b')"),
        *("g.str[:1] == b'b'", "g.map({b'a': 0, b'b': 1, b'c': 0})", "starts_with_b(g)"),
    ],
)
def test_code_that_was_written_for_bytes(code, storage):
    data = with_factor()
    stored = data.assign(g=STORAGE[storage](data["g"]))
    got = prosgpv(f"y ~ x0 + I({code})", stored, keep=f"I({code})")
    want = prosgpv("y ~ x0 + I(g == 'b')", data, keep="I(g == 'b')")
    assert_allclose(got.params, want.params, atol=1e-9)
    rows = data["g"] != "a"
    new = data[rows].assign(g=STORAGE[storage](data["g"][rows]).array)
    assert_allclose(got.predict(new), want.fittedvalues[rows], atol=1e-9)


@pytest.mark.parametrize("term", ["relevel(g, b'b')", "C(g, levels=[b'b', b'a', b'c'])"])
def test_levels_that_are_named_as_bytes(term):
    data = with_factor()
    got = fit(data.assign(g=as_bytes(data["g"])), terms=f"x0 + {term}")
    assert_allclose(got.params, fit(data, terms="x0 + relevel(g, 'b')").params, atol=1e-9)


def test_causes_that_are_named_as_bytes():
    data = draw("fine_gray")
    stored = data.assign(status=as_bytes(data["status"].map(dict(enumerate("abc")))))
    got = fit(stored, "fine_gray", event=b"b", censored=b"a")
    assert_allclose(got.params, fit(data, "fine_gray").params, atol=1e-9)


def test_results_that_0_3_0_fitted_to_bytes():
    data, results = with_factor(), package.load(FIXTURES / "v5-bytes.prosgpv")
    assert results.selected == ["x0", "g[T.b'b']", "g[T.b'c']"]
    got = results.predict(data.assign(g=as_bytes(data["g"])))
    assert_allclose(got, fit(data).fittedvalues, atol=1e-9)


@pytest.mark.parametrize("error", ["#DIV/0!", "Err:502", "#N/A!"])
def test_a_spreadsheets_error_among_numbers(error):
    data = draw().round(3).astype(str)
    data.loc[:2, "x0"] = error
    with pytest.raises(ValueError, match=f"na_values=.'{error}'"):
        fit(pd.read_csv(io.StringIO(data.to_csv(index=False))))


def test_competing_risks_with_labels_and_nobody_censored():
    data = draw("fine_gray").query("status > 0")
    labelled = data.assign(status=data["status"].map({1: "relapse", 2: "dead"}))
    with pytest.warns(ProSGPVWarning, match="so no time is censored"):
        want, got = (
            fit(data, "fine_gray"),
            fit(labelled, "fine_gray", event="relapse", censored="-"),
        )
    assert_allclose(got.params, want.params, atol=1e-9)
    assert_allclose(got.validate(labelled).metrics, want.validate(data).metrics, atol=1e-9)
    with pytest.raises(ValueError, match="censored='censored' does not occur"):
        fit(labelled.replace({"dead": "alive"}), "fine_gray", event="relapse", censored="censored")


def test_listed_ranks_whose_lowest_has_no_rows():
    data = draw("ordinal")
    with pytest.warns(ProSGPVWarning, match="have no rows.*-1"):
        got = prosgpv("factor(y, levels=[-1, 0, 1, 2, 3]) ~ .", data, family="ordinal")
    assert_allclose(got.params, fit(data, "ordinal").params, atol=1e-9)


@pytest.mark.parametrize("outcome", ["Surv(time, q == 1)", "Surv(time, q.isin([1]))", "I(q != 2)"])
@pytest.mark.parametrize("labels", [None, {1: "Dead", 2: "Alive"}])
def test_a_missing_code_in_a_status_that_is_compared(outcome, labels):
    data = COX.assign(q=np.where(COX.index < 20, 999, 2 - DIED).astype("int16"))
    if labels:
        data = through_stata(data, {"q": labels})
        outcome = outcome.replace("1", "'Dead'").replace("2", "'Alive'")
    family = "cox" if outcome.startswith("Surv") else "binomial"
    with pytest.warns(ProSGPVWarning, match="'q' has 999 as a level"):
        prosgpv(f"{outcome} ~ x0", data, family=family)


def test_a_code_that_the_status_names_is_meant():
    data = COX.assign(q=np.where(DIED, 9, COX.index % 2))
    assert prosgpv("Surv(time, q == 9) ~ x0", data).nevents == DIED.sum()


def test_numbers_that_are_compared_with_value_labels():
    data = COX.assign(q=(2 - DIED).astype("int8"), grade=np.arange(300, dtype="int16") % 4)
    data = through_stata(data, {"q": {1: "Dead", 2: "Alive"}, "grade": {0: "None"}})
    with pytest.warns(ProSGPVWarning, match="'q != 2' is True in every row"):
        prosgpv("Surv(time, q != 2) ~ x0", data)
    with pytest.warns(ProSGPVWarning, match="'None', so those rows equal no number"):
        fit(data, "cox", "x0 + I(grade.isin([0, 1]))")


@pytest.mark.parametrize("family", ["gaussian", "ordinal"])
def test_an_outcome_with_its_ends_labelled(family):
    data = draw().assign(y=np.arange(300, dtype="int16") % 7)
    data = through_stata(
        data, {"y": {0: "never", 6: "always"}}, order_categoricals=family == "gaussian"
    )
    with pytest.raises(ValueError, match="convert_categoricals=False"):
        fit(data, family)
