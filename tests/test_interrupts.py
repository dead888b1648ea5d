"""Ctrl-C arrives as a KeyboardInterrupt, whatever is running."""

import _thread
import importlib
import operator
import sys
from functools import partial

import joblib
import pytest
from helpers import draw, fit, run_python
from scipy import sparse

from prosgpv import ProSGPV, study
from prosgpv._parallel import run_all
from prosgpv._progress import report
from prosgpv.selection.lasso import glmnet_solver


@pytest.fixture
def ctrl_c(monkeypatch):
    """Return a function, after whose call Ctrl-C is pressed as soon as glmnet is running."""
    import_routine = glmnet_solver._import_routine

    class Interrupted:
        def __init__(self, routine):
            self.module = import_routine(routine)

        def __getattr__(self, name):
            def run(**arguments):
                # No Python code runs between the two steps, so glmnet meets the signal pending.
                steps = _thread.interrupt_main, partial(getattr(self.module, name), **arguments)
                answers.extend(map(operator.methodcaller("__call__"), steps))
                return answers[-1]

            return run

    answers = []

    def press():
        monkeypatch.setattr(glmnet_solver, "_import_routine", Interrupted)
        return answers

    return press


@pytest.mark.parametrize("form", [lambda X: X, sparse.csc_array], ids=["dense", "sparse"])
def test_inside_glmnet(family, form, ctrl_c):
    values = draw(family, n=300, p=200).to_numpy()
    answers = ctrl_c()
    with pytest.raises(KeyboardInterrupt):
        ProSGPV(values[:, 200:], form(values[:, :200]), family=family).fit()
    assert not any(answer and answer["lmu"] > 1 for answer in answers)  # it stopped at once


@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
def test_stability_and_compare(ctrl_c):
    results, design = fit(draw("binomial", n=300, p=200), "binomial"), {"n": 300, "p": 200, "s": 2}
    study.compare(design, ["prosgpv"], 1, progress=False)
    ctrl_c()
    with pytest.raises(KeyboardInterrupt):
        results.stability(3, progress=False)
    with pytest.raises(KeyboardInterrupt):
        study.compare(design, ["prosgpv"], 3, progress=False)


def test_threads_are_stopped_within_their_jobs():
    started, ended = [], []

    def work(job):
        started.append(job)
        if job == 0:
            _thread.interrupt_main()
        try:
            while True:
                report("a step")
        finally:
            ended.append(job)

    with joblib.parallel_config("threading"), pytest.raises(KeyboardInterrupt):
        run_all(work, range(200), 2, False, "Jobs")
    assert sorted(started) == sorted(ended)
    assert set(started) <= {0, 10}  # the first job of each thread's batch


def test_a_broken_dependency_of_glmnet_is_named(monkeypatch):
    importlib.import_module("glmnet")
    for name in [name for name in sys.modules if name.partition(".")[0] == "glmnet"]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    glmnet_solver._import_routine.cache_clear()
    with pytest.raises(ImportError, match="sklearn.base"):
        fit(draw())


INTERRUPTED_IMPORT = """
import signal, sys
import numpy as np
from prosgpv import ProSGPV

class CtrlC:
    def find_spec(self, name, *_):
        if name == "matplotlib.rcsetup":
            signal.raise_signal(signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, CtrlC())
X = np.random.default_rng(0).normal(size=(100, 4))
model = ProSGPV(3 * X[:, 0] + X[:, 3], X[:, :3])
try:
    model.fit()
except KeyboardInterrupt:
    assert model.fit().selected == ["x1"]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
else:
    sys.exit("Ctrl-C was lost")
"""


def test_ctrl_c_while_glmnet_is_imported_spares_later_fits():
    run_python(INTERRUPTED_IMPORT)
