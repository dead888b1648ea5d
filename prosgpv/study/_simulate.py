"""The simulation design of the paper's section 4.1, and its forms for the other families."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal, special

from prosgpv._messages import check_choice, listing
from prosgpv._types import Array
from prosgpv.design.tables.table import default_names
from prosgpv.families import FAMILIES
from prosgpv.options import check_count

# For each family, the default sizes of the smallest and the largest true slope.
_EFFECTS = {"gaussian": (1, 5), "binomial": (0.4, 1.2), "poisson": (0.1, 0.4), "cox": (0.3, 0.9)}


@dataclass(frozen=True, repr=False, eq=False)
class Simulation:
    """Simulated data and its truth, as `simulate` returns them.

    Attributes
    ----------
    X, y : ndarray
        The training rows. For survival data, `y` has two columns: time and status.
    X_test, y_test : ndarray
        The test rows.
    beta : ndarray
        The true slopes.
    family : str
    """

    X: Array
    y: Array
    X_test: Array
    y_test: Array
    beta: Array
    family: str

    def __repr__(self) -> str:
        n, p = self.X.shape
        return f"<Simulation: {self.family}, {n:,} rows, {p:,} columns, support {self.support}>"

    @property
    def support(self) -> list[str]:
        """The names of the columns with a nonzero slope."""
        return [f"x{j + 1}" for j in np.flatnonzero(self.beta)]

    @property
    def data(self) -> pd.DataFrame:
        """The training rows as a frame: x1, x2, ..., then y, or time and status."""
        outcome = ["y"] if self.y.ndim == 1 else ["time", "status"]
        names = default_names(len(self.beta)) + outcome
        return pd.DataFrame(np.column_stack([self.X, self.y]), columns=names)


def simulate(
    n: int = 100,
    p: int = 50,
    s: int = 10,
    rho: float = 0.0,
    snr: float = 2.0,
    *,
    family: str = "gaussian",
    effects: tuple[float, float] | None = None,
    n_test: int = 0,
    random_state: Any = None,
) -> Simulation:
    """Simulate a sparse regression with autocorrelated normal predictors.

    Parameters
    ----------
    n, p, s : int
        The numbers of rows, of columns, and of true signals, which sit at random positions.
    rho : float
        Columns i and j have correlation ``rho ** abs(i - j)``.
    snr : float
        The variance of the signal over that of the noise. Linear models only; with no signal the
        noise has variance 1.
    family : {"gaussian", "binomial", "poisson", "cox"}
        Logistic outcomes have intercept 0 and counts intercept 1. Survival times are Weibull,
        with cumulative hazard ``2 * t**1.5 * exp(X @ beta)``, censored at rate 0.2.
    effects : (float, float), optional
        The slopes' sizes are equally spaced over this range, and the larger half are negative. By
        default (1, 5), (0.4, 1.2), (0.1, 0.4) and (0.3, 0.9), in the order of the families.
    n_test : int
        The number of test rows. It does not change the training rows.
    random_state : int or numpy.random.Generator, optional
        By default, fresh data at each call.

    Returns
    -------
    Simulation
    """
    if family in FAMILIES.keys() - _EFFECTS:
        raise ValueError(
            f"family={family!r} cannot be simulated; use one of {listing([*_EFFECTS])}."
        )
    check_choice("family", family, list(_EFFECTS))
    n, p, n_test = check_count("n", n), check_count("p", p), check_count("n_test", n_test, 0)
    if check_count("s", s, 0) > p:
        raise ValueError(f"s={s} signals do not fit in p={p} columns; lower s.")
    if not -1 < rho < 1:
        raise ValueError(f"rho={rho!r} must lie between -1 and 1.")
    if not snr > 0:
        raise ValueError(f"snr={snr!r} must be above 0; for no signal, use s=0.")
    rng = np.random.default_rng(random_state)
    support, beta = rng.choice(p, s, replace=False), np.zeros(p)
    # The paper does not say which half is negative. In the authors' code it is the larger half,
    # and with correlated columns that changes the recovery rates.
    signs = np.where(np.arange(s) < s // 2, 1, -1)
    beta[support] = signs * np.linspace(*(effects or _EFFECTS[family]), s)
    # The signal's variance is beta' R beta, where R[i, j] = rho ** abs(i - j). The filter gives the
    # lower triangle of R times beta, and run backwards the upper one. Both include the diagonal.
    variance = beta @ (_ar1_filter(beta, rho) + _ar1_filter(beta[::-1], rho)[::-1] - beta)
    sigma = np.sqrt(variance / snr) if s else 1.0

    def draw(rows: int) -> tuple[Array, Array]:
        X = rng.standard_normal((rows, p))
        if rho and rows:
            X[:, 1:] *= np.sqrt(1 - rho**2)  # so that every column ends with variance 1
            X = _ar1_filter(X, rho)
        return X, _outcome(X @ beta, family, sigma, rng)

    return Simulation(*draw(n), *draw(n_test), beta, family)


def _ar1_filter(values: Array, rho: float) -> Array:
    """Apply the AR(1) filter `out[j] = rho * out[j - 1] + values[j]` along the last axis."""
    return signal.lfilter([1.0], [1.0, -rho], values)


def _outcome(eta: Array, family: str, sigma: float, rng: np.random.Generator) -> Array:
    def survival() -> Array:
        event = (rng.exponential(size=len(eta)) / (2 * np.exp(eta))) ** (1 / 1.5)
        censoring = rng.exponential(5, len(eta))
        return np.column_stack([np.minimum(event, censoring), event <= censoring])

    draws = {
        "gaussian": lambda: eta + sigma * rng.standard_normal(len(eta)),
        "binomial": lambda: rng.random(len(eta)) < special.expit(eta),
        "poisson": lambda: rng.poisson(np.exp(1 + eta)),
        "cox": survival,
    }
    return np.asarray(draws[family](), dtype=float)
