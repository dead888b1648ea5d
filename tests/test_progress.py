import time

import pytest
from helpers import draw, fit, partitioned

from prosgpv import _progress


@pytest.mark.parametrize(
    ("delay", "progress", "shown"), [(0, True, True), (0, False, False), (600, True, False)]
)
def test_a_long_fit_says_what_it_is_doing(monkeypatch, capsys, delay, progress, shown):
    monkeypatch.setattr(_progress, "DELAY", delay)
    fit(partitioned(draw(), [0, 100, 300], lambda k: time.sleep(0.2)), progress=progress)
    assert ("prosgpv, " in capsys.readouterr().err) == shown
