"""A programming error must reach the user, and never pass for a statistical result."""

import ast

import numpy as np
import pytest
from helpers import ROOT, draw, fit

from prosgpv._errors import EstimationError
from prosgpv.families.base import Fit
from prosgpv.selection.screening import _variance_inflation

# Where a handler guards one call of another library, or of the user's own code.
BROAD_HANDLERS = {
    "datasets/__main__.py": 1,
    "datasets/_source.py": 1,
    "design/coding/layout.py": 1,
    "design/formula/arithmetic.py": 1,
    "design/formula/caller_variables.py": 1,
    "design/formula/expression.py": 2,
    "design/tables/columns.py": 1,
    "design/tables/text_checks.py": 1,
    "record/made_up_rows.py": 1,
    "record/training.py": 1,
    "selection/lasso/glmnet_solver.py": 1,
    "storage/archive.py": 1,
    "storage/encoding.py": 3,
    "storage/values.py": 2,
}


def is_broad(node):
    if isinstance(node, ast.ExceptHandler):
        caught = node.type or ast.Name("BaseException")
    elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("suppress"):
        caught = node
    else:
        return False
    names = {inner.id for inner in ast.walk(caught) if isinstance(inner, ast.Name)}
    return bool(names & {"ValueError", "Exception", "BaseException"})


def test_handlers_name_the_error_that_they_expect():
    source = ROOT / "prosgpv"
    counts = {}
    for path in source.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_bytes()))
        counts[path.relative_to(source).as_posix()] = sum(map(is_broad, nodes))
    assert {name: count for name, count in counts.items() if count} == BROAD_HANDLERS


def mismatch(*args, **kwargs):
    return np.ones(2) + np.ones(3)


def fitted(family="gaussian", **options):
    return fit(draw(family), family, **options)


@pytest.mark.parametrize(
    ("broken", "call"),
    [
        ("inference.selective.lines.select", lambda: fitted(inference="selective")),
        ("inference.split.select", lambda: fitted(inference="split")),
        ("inference.stability.select", lambda: fitted().stability(2, progress=False)),
        ("selection.stepwise.normal_score", lambda: fitted(refine=True, cov_type="HC0")),
        ("selection.relaxed.screen", lambda: fitted().plot_path()),
        ("selection.lasso.path.run_glmnet", lambda: fitted("poisson", keep="x0")),
        ("selection.lasso.exact.quadratic_lasso.run_glmnet", lambda: fitted("gamma")),
        ("selection.lasso.cross_validation.standardize", lambda: fitted(criterion="cv")),
        ("families.metrics.InMemoryData", lambda: fitted().validate(draw(seed=1))),
        ("results.validation.estimate", lambda: fitted().validate(progress=False)),
        ("record.training.TrainingDataGuard.final", lambda: fitted().validate(draw(seed=1))),
        ("record.training.summarize", lambda: fitted().effect("x0")),
        ("results.results.complete", lambda: fitted("gamma").path),
        ("families.poisson.Poisson.check", lambda: fitted("poisson")),
        ("families.poisson.Poisson.read", lambda: fitted("poisson")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bug_is_raised_as_it_is(monkeypatch, broken, call):
    monkeypatch.setattr(f"prosgpv.{broken}", mismatch)
    with pytest.raises(ValueError, match=r"^operands could not be broadcast") as raised:
        call()
    assert not isinstance(raised.value, EstimationError)


@pytest.mark.parametrize("cov", [np.ones((2, 2)), np.diag([1.0, 0.0]), np.diag([1.0, -1e-20])])
def test_a_singular_covariance_has_no_inflation_factors(cov):
    with pytest.raises(EstimationError, match="'gvif' is undefined"):
        _variance_inflation(cov, np.arange(2), Fit(np.ones(2), cov, 1.0))


@pytest.mark.parametrize("refine", [False, True])
def test_selective_robust_intervals_with_no_candidate_and_no_intercept(refine):
    data, options = draw("ordinal", slopes=(0,)), {"cov_type": "HC0", "inference": "selective"}
    results = fit(data, "ordinal", refine=refine, **options)
    assert results.candidates == []
    assert results.conf_int().empty
