import os
import shutil
from collections import Counter
from pathlib import Path

import dask
import matplotlib
import pytest
from helpers import FAMILIES, serializing_scheduler

from prosgpv import datasets
from prosgpv.datasets import _source

matplotlib.use("Agg")


def pytest_configure(config):
    if config.getoption("numprocesses", None):
        # The workers start after this. Each has one core, so more threads would only fight.
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    if os.environ.get("PROSGPV_REQUIRE_LATEX") and not shutil.which("pdflatex"):
        raise pytest.UsageError("PROSGPV_REQUIRE_LATEX is set, and pdflatex is not installed")


@pytest.fixture(autouse=True)
def dask_tasks_are_serialized():
    with dask.config.set(scheduler=serializing_scheduler):
        yield


@pytest.fixture(autouse=True)
def no_downloads(monkeypatch, tmp_path):
    monkeypatch.setattr(_source, "URLS", [])
    monkeypatch.setattr(_source, "cache_folder", lambda: tmp_path / "cache")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def outside_file():
    """Find a third party's file in the folder that PROSGPV_DATA names, or skip."""

    def find(name):
        path = Path(os.environ.get("PROSGPV_DATA", _source.BUNDLED)).resolve() / name
        if not path.is_file():
            if os.environ.get("PROSGPV_REQUIRE_DATA"):
                pytest.fail(f"{name} is required, and is not in PROSGPV_DATA")
            pytest.skip(f"{name} is a third party's file; set PROSGPV_DATA to its folder")
        return path

    return find


@pytest.fixture
def tehran(outside_file):
    outside_file("data.RData")
    return datasets.load_t_housing()


@pytest.fixture
def spine(outside_file):
    outside_file("data.RData")
    return datasets.load_spine()


@pytest.fixture(params=FAMILIES[:5])
def family(request):
    """One of the families that glmnet solves."""
    return request.param


@pytest.fixture(params=FAMILIES)
def any_family(request):
    return request.param


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a `sampled` test's cases, mark as exhaustive all but a few that have every value once."""
    by_test = {}
    for item in items:
        if item.get_closest_marker("sampled") and not item.get_closest_marker("exhaustive"):
            values = getattr(getattr(item, "callspec", None), "params", {None: None})
            cases = by_test.setdefault((item.path, item.originalname), {})
            cases[item] = [(name, id(value)) for name, value in values.items()]
    for cases in by_test.values():
        uses = Counter()
        while any(not uses[value] for values in cases.values() for value in values):
            # Take the case with the most new values, and of those the one with the rarest.
            counts = {item: [uses[value] for value in values] for item, values in cases.items()}
            uses.update(cases.pop(min(counts, key=lambda x: (-counts[x].count(0), sum(counts[x])))))
        for item in cases:
            item.add_marker(pytest.mark.exhaustive)
