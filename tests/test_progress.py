import sys
import time

import pytest
from helpers import draw, fit, partitioned, run_python

from prosgpv import _progress


@pytest.mark.parametrize(
    ("delay", "progress", "shown"), [(0, True, True), (0, False, False), (600, True, False)]
)
def test_a_long_fit_says_what_it_is_doing(monkeypatch, capsys, delay, progress, shown):
    monkeypatch.setattr(_progress, "DELAY", delay)
    fit(partitioned(draw(), [0, 100, 300], lambda k: time.sleep(0.2)), progress=progress)
    assert ("prosgpv, " in capsys.readouterr().err) == shown


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_long_fit_without_a_console(monkeypatch):
    monkeypatch.setattr(_progress, "DELAY", 0)
    monkeypatch.setattr(sys, "stderr", None)
    assert fit(partitioned(draw(), [0, 100, 300], lambda k: time.sleep(0.1))).selected


@pytest.mark.exhaustive
def test_resampling_without_a_console():
    run_python("""
import sys
from prosgpv import datasets, prosgpv, study
sys.stdout = sys.stderr = None
results = prosgpv("target ~ .", datasets.load_diabetes())
assert results.stability(3).n_resamples == results.stability(3, n_jobs=2).n_resamples == 3
study.compare({"n": 40, "p": 5, "s": 2}, ["prosgpv"], 2)
assert sys.stdout is sys.stderr is None
""")
