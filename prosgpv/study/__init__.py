"""Simulation studies: the paper's design, its rival methods, and metrics to compare them by."""

from prosgpv._public import publish as _publish
from prosgpv.study._compare import compare
from prosgpv.study._metrics import metrics
from prosgpv.study._plot import plot
from prosgpv.study._rivals import Estimate, abess, adaptive_lasso, lasso, mcp, relaxed_lasso, scad
from prosgpv.study._simulate import Simulation, simulate

__all__ = [
    "Estimate",
    "Simulation",
    "abess",
    "adaptive_lasso",
    "compare",
    "lasso",
    "mcp",
    "metrics",
    "plot",
    "relaxed_lasso",
    "scad",
    "simulate",
]


_publish(__name__, Estimate, Simulation)
