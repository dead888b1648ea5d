"""Bringing the records of older files up to the current format."""

import re
from copy import deepcopy
from dataclasses import replace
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

# The fields that some older files lack, and what those files meant by them.
_ADDED: dict[str, Fields] = {
    "description": {
        "diagnostics": {},
        "random_cov": [],
        **dict.fromkeys(("cov_changes", "sd_information")),
        **dict.fromkeys(("baseline_eta", "thresholds", "threshold_cov", "threshold_rates")),
    },
    "expression": {"exact": False},
    "factor": {"types": None, "excused": no_columns()},
    "final_model": {"copies": (), "truncation": None, "dfs": None},
    "fit": {"copies": (), **dict.fromkeys(("nuisance", "clusters", "model_cov", "sandwich"))},
    "hierarchy": {"cells": no_columns()},
    "method": {"two_way": False},
    "outcome": {
        **dict.fromkeys(("start", "strata", "subject", "counts", "share", "copy", "sampling")),
        **dict.fromkeys(("absorbed", "random_groups", "random_design")),
        "group_sd": 0.0,
        "absorbed_df": 0,
    },
    "outcome_part": {"is_ordered": False, "unused": []},
    "outcome_reader": {"others": []},
    "part": {"weights": None},
    "problem": {"treatment": None},
    "record": {
        "entangled": no_columns(),
        "outcome_reader": None,
        "distributions": None,
        "aliases": None,
        "adjustment": None,
        "random": [],
    },
    "screening": {"row_of": None, "untestable": no_columns()},
    "sides": {"absorbed": [], "effects": [], "connected": [], "invariant": []},
    "term": {
        "no_estimate": no_columns(),
        "recoded": False,
        "odds_vary": False,
        **dict.fromkeys(("width", "robust_test", "events")),
    },
    "training": {"fingerprint": None, "term_of": None, "variables": {}},
    "tuned_path": {"partial": False, "guess": None},
}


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


def _converted(version: int, tag: str, old: Fields) -> Fields:
    """Return the fields that the next version works out from those of this one."""
    match version, tag:
        case 1, "record":
            return _record_of_version_1(old)
        case 1, "description" if old["baseline"] is not None:  # it had one stratum
            return {"baseline": np.column_stack([np.zeros(len(old["baseline"])), old["baseline"]])}
        case 2, "training" if old["estimation"] is not None:
            return {"estimation": Subsample(old["estimation"])}
        case 5, "record":
            return {"cautions": [Caution("", text) for text in old["cautions"]]}
        case 5, "final_model":
            return {"df_resid": old["nobs"] - len(old["fit"].params)}
        case 5, "expression":
            return {"rules_of": {False: "0.1", True: "0.2", "formula": "0.3"}[old["exact"]]}
        case 8, "final_model" if old["fit"].is_robust:  # its thresholds had the model's own errors
            lacking: Fields = {"threshold_cov": None, "threshold_rates": None}
            return {"description": replace(old["description"], **lacking)}
    return {}


def upgrade(tag: str, fields: Fields, version: int) -> Fields:
    """Return the fields as the current version has them. Records within them are current."""
    fields = deepcopy(_ADDED.get(tag, {})) | fields if version < VERSION else fields
    for old in range(version, VERSION):
        fields = fields | _converted(old, tag, fields)
    return fields
