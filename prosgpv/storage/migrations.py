"""Bringing the records of older files up to the current format."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from prosgpv._messages import Caution
from prosgpv._types import no_columns
from prosgpv.design.coding.export import Writer
from prosgpv.design.coding.factors import Factor
from prosgpv.design.coding.offsets_strata import OffsetsAndStrata
from prosgpv.record.terms import make_term
from prosgpv.sample.resampling import Subsample
from prosgpv.storage.format import VERSION

Fields = dict[str, Any]


def _from_version_1(tag: str, fields: Fields) -> Fields:
    if tag == "record":
        return fields | _record_of_version_1(fields)
    if tag == "description" and (old := fields["baseline"]) is not None:
        return fields | {"baseline": np.column_stack([np.zeros(len(old)), old])}  # one stratum
    added: dict[str, Fields] = {
        "expression": {"exact": False},
        "factor": {"types": None, "excused": no_columns()},
        "final_model": {"copies": (), "truncation": None},
        "fit": {"nuisance": None, "clusters": None, "copies": (), "model_cov": None},
        "hierarchy": {"cells": no_columns()},
        "outcome": dict.fromkeys(("start", "strata", "subject", "counts", "share", "copy")),
        "screening": {"row_of": None},
        "training": {"fingerprint": None},
        "tuned_path": {"partial": False, "guess": None},
    }
    return fields | added.get(tag, {})


def _record_of_version_1(fields: Fields) -> Fields:
    """Work out the terms from the recipe. The sizes of their levels were not saved."""
    recipe, final, names, writer = fields["recipe"], fields["final"], fields["names"], Writer()
    by_term: dict[tuple[str, ...], list[int]] = {}
    for k, product in enumerate(recipe.products):
        by_term.setdefault(tuple(label for label, _ in product), []).append(k)
    terms = []
    for labels, at in by_term.items():
        factors, products = {x: recipe.factors[x] for x in labels}, [recipe.products[k] for k in at]
        known = dict(zip(final.columns[at].tolist(), products, strict=True))
        terms.append(make_term(":".join(labels), factors, final.columns[at], known, names, writer))
    offset = fields["roles"].get("offset")
    arrays = ["offset"] if offset and fields["offset_column"] is None else []
    nrows = fields["selection_nobs"]
    if fields["method"].inference == "split":
        nrows += final.nobs
    return {
        "sides": OffsetsAndStrata([Factor(offset)] if offset else [], arrays=arrays),
        "nrows": nrows,
        "terms": terms,
        "outcome_code": _outcome_code_of_version_1(fields, writer),
        "side_codes": [],
        "joint": None,
    }


def _outcome_code_of_version_1(fields: Fields, writer: Writer) -> str:
    """Write the outcome for patsy. A binary one's event was saved as "y = yes" or "y is True"."""
    outcome, event = fields["outcome_name"], fields["event"] or ""
    code = outcome if outcome.endswith(")") else writer.quote(outcome)
    value = event.removeprefix(f"{outcome} = ")
    if fields["family"] != "binomial" or value == "1":
        return code
    if event.endswith(" is True"):
        value = "True"
    elif not re.fullmatch(r"-?[\d.]+", value):
        value = repr(value)
    return f"I(({code} == {value}) * 1)"


def _from_version_2(tag: str, fields: Fields) -> Fields:
    if tag == "training" and fields["estimation"] is not None:
        return fields | {"estimation": Subsample(fields["estimation"])}
    added: dict[str, Fields] = {
        "description": {"baseline_eta": None},
        "fit": {"sandwich": None},
        "record": {"entangled": no_columns()},
        "screening": {"untestable": no_columns()},
        "term": {"no_estimate": no_columns(), "width": None, "recoded": False, "robust_test": None},
    }
    return fields | added.get(tag, {})


def _from_version_3(tag: str, fields: Fields) -> Fields:
    added: dict[str, Fields] = {
        "record": {"outcome_reader": None, "distributions": None, "aliases": None},
        "term": {"events": None},
        "training": {"term_of": None},
    }
    return fields | added.get(tag, {})


def _from_version_4(tag: str, fields: Fields) -> Fields:
    added: dict[str, Fields] = {
        "description": {"thresholds": None},
        "outcome_part": {"is_ordered": False, "unused": []},
        "outcome_reader": {"others": []},
        "part": {"weights": None},
    }
    return fields | added.get(tag, {})


def _from_version_5(tag: str, fields: Fields) -> Fields:
    if tag == "record":
        return fields | {"cautions": [Caution("", text) for text in fields["cautions"]]}
    if tag == "final_model":
        return fields | {"df_resid": fields["nobs"] - len(fields["fit"].params)}
    if tag == "expression":
        return fields | {"rules_of": {False: "0.1", True: "0.2", "formula": "0.3"}[fields["exact"]]}
    return fields | {"diagnostics": {}} if tag == "description" else fields


# For each old version, what turns a record's fields into those of the next version.
_STEPS: dict[int, Callable[[str, Fields], Fields]] = {
    1: _from_version_1,
    2: _from_version_2,
    3: _from_version_3,
    4: _from_version_4,
    5: _from_version_5,
}


def upgrade(tag: str, fields: Fields, version: int) -> Fields:
    """Return the fields as the current version has them. Records within them are current."""
    for old in range(version, VERSION):
        fields = _STEPS[old](tag, fields)
    return fields
