"""The saved format: its version, and the tag and fields of every record in a file.

A field's name here is its name in users' files. If a class renames the attribute, write
`saved:attribute`. Any other change needs a new version, and a step in `migrations`.
"""

from prosgpv.design.expression import Expression
from prosgpv.design.factors import Factor
from prosgpv.design.recipe import Fingerprint, Recipe
from prosgpv.families.base import Description, Fit, Outcome
from prosgpv.inference.final import FinalModel
from prosgpv.options import Method
from prosgpv.record.record import Record
from prosgpv.record.training import Training
from prosgpv.sample.moments import Moments
from prosgpv.sample.problem import Hierarchy, Problem, Rows
from prosgpv.selection.lasso.solver import LassoPath
from prosgpv.selection.lasso.tuning import TunedPath
from prosgpv.selection.screening import Screening

VERSION = 2

RECORDS: dict[str, tuple[type, str]] = {
    "description": (Description, "statistics cautions baseline"),
    "expression": (Expression, "label code variables scope exact"),
    "factor": (Factor, "source levels width memory rowwise types excused"),
    "final_model": (FinalModel, "columns center fit description nobs"),
    "fingerprint": (Fingerprint, "columns digest rows"),
    "fit": (Fit, "params cov cov_type deviance df converged diverged exact"),
    "hierarchy": (Hierarchy, "term_of contained"),
    "lasso_path": (LassoPath, "lambdas columns coefs intercepts explained complete"),
    "method": (
        Method,
        "stage criterion null_bound screen standardize alpha select refine inference cov_type "
        "use_correction seed",
    ),
    "moments": (Moments, "nobs shift factor log_weight"),
    "outcome": (Outcome, "y nobs status weights offset groups unit log_weight"),
    "problem": (Problem, "data keep hierarchy"),
    "recipe": (Recipe, "factors products"),
    "record": (
        Record,
        "family method outcome_name event names roles offset_column by_position dropped "
        "selection_nobs usable kept path screening passed refined final recipe converged "
        "cautions notes",
    ),
    "rows": (Rows, "X outcome"),
    "screening": (Screening, "candidates estimate std_err z null_bound"),
    "training": (Training, "problem index estimation fingerprint"),
    "tuned_path": (TunedPath, "lasso criterion best"),
}
TAGS = {kind: tag for tag, (kind, _) in RECORDS.items()}


def attributes(tag: str) -> dict[str, str]:
    """Return the attribute that holds each saved field of a record."""
    return {field.split(":")[0]: field.split(":")[-1] for field in RECORDS[tag][1].split()}
