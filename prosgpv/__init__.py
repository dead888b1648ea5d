"""Variable selection with second-generation p-values (Zuo, Stewart and Blume 2021)."""

from prosgpv import datasets
from prosgpv._messages import ProSGPVWarning
from prosgpv.model import ProSGPV, prosgpv
from prosgpv.results.results import ProSGPVResults
from prosgpv.selection.sgpv import sgpv

__version__ = "0.1.0"

load = ProSGPVResults.load

__all__ = ["ProSGPV", "ProSGPVResults", "ProSGPVWarning", "datasets", "load", "prosgpv", "sgpv"]
