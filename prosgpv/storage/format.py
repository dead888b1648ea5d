"""The saved format: its version, and the tag and fields of every record in a file.

A field's name here is its name in users' files. If a class renames the attribute, write
`saved:attribute`. Any other change needs a new version, and a step in `migrations`.
"""

from prosgpv._messages import Caution
from prosgpv.design.coding.column_builder import ColumnBuilder, Fingerprint
from prosgpv.design.coding.factors import Factor
from prosgpv.design.coding.offsets_strata import OffsetsAndStrata
from prosgpv.design.coding.outcome import OutcomePart, OutcomeReader
from prosgpv.design.coding.random_terms import RandomTerm
from prosgpv.design.distributions import Distribution
from prosgpv.design.formula.expression import Expression
from prosgpv.design.variables import Variable
from prosgpv.families.base import Fit, FitStatistics
from prosgpv.families.data import Outcome
from prosgpv.inference.final import FinalModel
from prosgpv.inference.selective.truncated import Truncation
from prosgpv.options import Method
from prosgpv.record.adjustment import Adjustment
from prosgpv.record.record import FitRecord, ScreenedTerms
from prosgpv.record.terms import Aliases, SelectedTerm
from prosgpv.record.training import TrainingSet
from prosgpv.sample.moments import Moments
from prosgpv.sample.problem import SelectionInput, TermHierarchy, Treatment, UnscaledRows
from prosgpv.sample.resampling import Subsample
from prosgpv.selection.lasso.criteria import TunedPath
from prosgpv.selection.lasso.glmnet_solver import LassoPath
from prosgpv.selection.screening import Screening
from prosgpv.variance.hotelling import RobustTest

VERSION = 9

RECORDS: dict[str, tuple[type, str]] = {
    "adjustment": (
        Adjustment,
        "columns controls predicts_outcome predicts_treatment unadjusted method",
    ),
    "aliases": (Aliases, "products sd slopes"),
    "caution": (Caution, "code text"),
    "description": (
        FitStatistics,
        "statistics diagnostics baseline baseline_eta thresholds threshold_cov threshold_rates "
        "random_cov cov_changes sd_information",
    ),
    "distribution": (Distribution, "typical levels quantiles sd"),
    "expression": (Expression, "label code variables scope rules_of"),
    "factor": (Factor, "source levels width memory rowwise types excused"),
    "final_model": (
        FinalModel,
        "columns center fit description nobs df_resid copies truncation dfs",
    ),
    "fingerprint": (Fingerprint, "columns digest rows"),
    "fit": (
        Fit,
        "params cov cov_type deviance df converged diverged exact nuisance clusters "
        "copies model_cov sandwich",
    ),
    "hierarchy": (TermHierarchy, "term_of contained cells"),
    "lasso_path": (LassoPath, "lambdas columns coefs intercepts explained complete"),
    "method": (
        Method,
        "stage criterion null_bound screen standardize alpha select refine inference cov_type "
        "use_correction two_way seed",
    ),
    "moments": (Moments, "nobs shift factor log_weight"),
    "outcome": (
        Outcome,
        "y nobs status weights offset groups unit log_weight start strata subject "
        "counts share copy sampling absorbed absorbed_df random_groups random_design group_sd",
    ),
    "outcome_part": (OutcomePart, "factor order_is_stated is_boolean is_ordered unused"),
    "outcome_reader": (OutcomeReader, "form parts arrays others"),
    "part": (Subsample, "rows trials weights"),
    "problem": (SelectionInput, "data keep hierarchy treatment"),
    "random_term": (RandomTerm, "grouping names slopes code effects"),
    "recipe": (ColumnBuilder, "factors products"),
    "record": (
        FitRecord,
        "family method outcome_name event names roles sides by_position nrows dropped "
        "selection_nobs usable kept path screening passed refined final recipe converged "
        "cautions notes terms entangled outcome_code side_codes joint "
        "outcome_reader distributions aliases adjustment random",
    ),
    "robust_test": (RobustTest, "statistic df score model_score"),
    "rows": (UnscaledRows, "X outcome"),
    "screening": (Screening, "candidates estimate std_err z null_bound row_of untestable"),
    "training": (TrainingSet, "problem index estimation fingerprint term_of variables"),
    "treatment": (Treatment, "columns main modifiers"),
    "variable": (Variable, "values codes"),
    "tuned_path": (TunedPath, "lasso criterion best partial guess"),
    "truncation": (Truncation, "regions std_err df columns"),
    "joint": (ScreenedTerms, "labels term_of"),
    "sides": (
        OffsetsAndStrata,
        "offsets exposure strata combinations arrays absorbed effects connected invariant",
    ),
    "term": (
        SelectedTerm,
        "label name code columns parts levels level_columns counts "
        "no_estimate width recoded robust_test events odds_vary",
    ),
}
TAGS = {kind: tag for tag, (kind, _) in RECORDS.items()}


def attributes(tag: str) -> dict[str, str]:
    """Return the attribute that holds each saved field of a record."""
    return {field.split(":")[0]: field.split(":")[-1] for field in RECORDS[tag][1].split()}
