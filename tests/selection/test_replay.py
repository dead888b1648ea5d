"""A trace stops where glmnet does, even where that is far from the exact solution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from tall_inputs import problem

from prosgpv import ProSGPV
from prosgpv.selection.algorithm import prepare
from prosgpv.selection.lasso.path import lasso_path
from prosgpv.selection.lasso.window import PathSearch

FAMILIES = ["binomial", "poisson", "cox"]


def searched(y, X, family, **options):
    model = ProSGPV(y, X, family=family, **options)
    method, roles = model._checked
    design = model._given.read(roles, method)
    sample = prepare(design.problem(method), design.spec.family, method)
    return PathSearch(sample, design.spec.family, method), lasso_path(sample, design.spec.family)


def distances(search, path):
    """Return how far glmnet's deviances lie from the trace's, and from the exact ones."""
    trace = search.near_minimum()
    reached = trace.window.points < len(path.lambdas)
    own = search.ends.null * (1 - path.explained[trace.window.points[reached]])
    return [
        np.abs(own - found[reached]).mean() for found in (trace.deviances, trace.window.deviances)
    ]


@pytest.mark.parametrize("family", FAMILIES)
def test_correlated_columns(family):
    missed, lag = distances(*searched(*problem("masked", family, 1), family))
    assert lag > 0.3
    assert missed < lag / 20


def test_cox_events_that_glmnet_does_not_see():
    missed, lag = distances(*searched(*problem("sparse", "cox", 1, 150_000, 8), "cox"))
    assert missed < lag / 20


@pytest.mark.parametrize("family", FAMILIES)
def test_lambdas_follow_from_glmnets_own_fit_of_the_kept_columns(family):
    search, path = searched(*problem("correlated", family, 0), family, keep=["x1", "x2", "x9"])
    ours = search.penalties[: len(path.lambdas)] / search.sample.penalty
    assert_allclose(ours, path.lambdas, rtol=1e-9)
