"""Variable selection with second-generation p-values (Zuo, Stewart and Blume 2021)."""

from prosgpv import datasets
from prosgpv._messages import DataWarning, InferenceWarning, ProSGPVWarning, SelectionWarning
from prosgpv._messages import advise_on_arguments as _advise_on_arguments
from prosgpv._public import publish as _publish
from prosgpv.model import ProSGPV, prosgpv
from prosgpv.report.render import Summary
from prosgpv.results.prediction import Prediction
from prosgpv.results.results import ProSGPVResults
from prosgpv.results.stability import Stability
from prosgpv.results.validation import Validation
from prosgpv.selection.sgpv import sgpv

__version__ = "0.4.0"

load = ProSGPVResults.load

__all__ = [
    "DataWarning",
    "InferenceWarning",
    "Prediction",
    "ProSGPV",
    "ProSGPVResults",
    "ProSGPVWarning",
    "SelectionWarning",
    "Stability",
    "Summary",
    "Validation",
    "datasets",
    "load",
    "prosgpv",
    "sgpv",
]


_publish(__name__, Prediction, ProSGPV, ProSGPVResults, ProSGPVWarning, Stability, Summary)
_publish(__name__, DataWarning, InferenceWarning, SelectionWarning, Validation, prosgpv, sgpv)
_advise_on_arguments(Prediction, ProSGPVResults)
