"""The path by which summaries pickled with 0.1.0 find their classes."""

from prosgpv.report.render import Grid, Number
from prosgpv.report.render import Summary as Report

__all__ = ["Grid", "Number", "Report"]
