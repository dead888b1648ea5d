"""A pytest plugin that stands in for another processor: python -m pytest -p jitter --jitter=1.

It changes the last bits of what linear algebra returns. As on a real machine, equal numbers change
alike, so a calculation can still be repeated. A test that fails with it depends on rounding noise.
"""

import functools

import numpy as np

LINEAR_ALGEBRA = ("cholesky", "eigh", "eigvalsh", "inv", "lstsq", "pinv", "qr", "solve", "svd")


def pytest_addoption(parser):
    parser.addoption("--jitter", type=int, default=0, help="which processor to stand in for")


def pytest_configure(config):
    from prosgpv.inference.final import FinalModel
    from prosgpv.sample.sample import StandardizedRows

    salt = np.uint64(0x9E3779B97F4A7C15 + 2 * 0x123456789ABCD * config.getoption("jitter"))
    targets = [(FinalModel, "basis"), (StandardizedRows, "products")]
    for owner, name in [*targets, *((np.linalg, name) for name in LINEAR_ALGEBRA)]:
        setattr(owner, name, disturbing(getattr(owner, name), salt))


def disturbing(function, salt):
    @functools.wraps(function)
    def disturbed(*args, **kwargs):
        found = function(*args, **kwargs)
        for values in found if isinstance(found, tuple) else [found]:
            if isinstance(values, np.ndarray) and values.dtype == float and values.ndim:
                for part in np.array_split(values, 1 + values.size // 2**16):  # to save memory
                    disturb(part, salt)
        return found

    return disturbed


def disturb(values, salt):
    """Move each number by a few units in its last place, unless it is short and so exact."""
    bits = np.abs(values).view(np.uint64)
    steps = ((bits * salt) >> np.uint64(61)) - 3.5
    with np.errstate(all="ignore"):
        values *= 1 + 2.0**-52 * steps * (bits % np.uint64(2**20) != 0)
