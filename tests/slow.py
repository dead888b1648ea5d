"""Slow and obvious calculations for an `awkward.Study`. They use nothing of the package."""

import numpy as np
import patsy
from scipy import special


def columns(study, names):
    """The named design columns, as patsy builds them."""
    data = study.data.astype({"g": str})
    return patsy.dmatrix(study.terms, data, return_type="dataframe")[list(names)].to_numpy()


def objective(study, X, params, theta=None):
    """What the family's estimate maximizes: a log-likelihood, with Firth's penalty if logistic."""
    eta, w = X @ params + study.column("offset", 0.0), study.column("weights", 1.0)
    if study.family == "cox":
        steps = efron_steps(study, eta)
        return sum(w[row] * eta[row] - weight * log_risk for row, weight, _, log_risk in steps)
    if study.family == "fine_gray":
        return fine_gray(study, eta, w)
    y = study.data["y"].to_numpy()
    if study.family == "ordinal":  # `theta` holds the thresholds
        cuts, k = np.r_[-np.inf, theta, np.inf], np.unique(y, return_inverse=True)[1]
        upper, lower = special.log_expit([cuts[k + 1] - eta, eta - cuts[k]])
        return w @ (upper + lower + np.log(-np.expm1(cuts[k] - cuts[k + 1])))
    if study.family == "gamma":
        return w @ (-y * np.exp(-eta) - eta)
    if study.family == "quasibinomial":
        return w @ (y * special.log_expit(eta) + study.data["f"] * special.log_expit(-eta))
    if study.family == "gaussian":
        return -w @ (y - eta) ** 2
    if study.family == "binomial":
        failures = study.data["f"].to_numpy() if "f" in study.data else 1 - y
        variance = w * (y + failures) * special.expit(eta) * special.expit(-eta)
        upper = np.linalg.qr(X * np.sqrt(variance)[:, None], mode="r")
        prior = np.log(np.abs(np.diag(upper))).sum()  # half the log determinant of the information
        return w @ (y * special.log_expit(eta) + failures * special.log_expit(-eta)) + prior
    if study.family in ("poisson", "quasipoisson") or np.isinf(theta):
        return w @ (y * eta - np.exp(eta) - special.gammaln(y + 1))
    log_size = np.logaddexp(np.log(theta), eta)
    gammas = special.gammaln(y + theta) - special.gammaln(theta) - special.gammaln(y + 1)
    return w @ (gammas + theta * (np.log(theta) - log_size) + y * (eta - log_size))


def fine_gray(study, eta, w):
    """The weighted partial likelihood, from a table of each row's weight at each event."""
    time, status = study.data["time"].to_numpy(), study.data["status"].to_numpy()
    distinct = np.unique(time)
    hazard = ((time == distinct[:, None]) @ (w * (status == 0))) / ((time >= distinct[:, None]) @ w)
    G = np.r_[1, np.cumprod(1 - hazard)][np.searchsorted(distinct, time)]  # just before each time
    failed = status == 1
    weights = np.where(time >= time[failed, None], 1, (status == 2) * G[failed, None] / G) * w
    return w[failed] @ (eta[failed] - special.logsumexp(eta, b=weights, axis=1))


def efron_steps(study, eta):
    """Yield for each event its row, its weight, each row's share of the risk, and the log risk."""
    data, w = study.data, study.column("weights", 1.0)
    time, failed = data["time"].to_numpy(), data["status"].to_numpy() == 1
    start = data["start"].to_numpy() if "start" in data else np.full(len(data), -np.inf)
    stratum = data[study.strata].to_numpy() if study.strata else np.zeros(len(data))
    for s, t in sorted(set(zip(stratum[failed], time[failed], strict=True))):
        at_risk = (stratum == s) & (start < t) & (time >= t)
        tied = at_risk & failed & (time == t)
        largest = eta[at_risk].max()
        risk = w * np.exp(np.where(at_risk, eta - largest, -np.inf))
        for k, row in enumerate(np.flatnonzero(tied)):
            left = risk * (1 - tied * k / tied.sum())
            yield row, w[tied].mean(), left / left.sum(), largest + np.log(left.sum())


def cox_sums(study, X, params):
    """The information, and each row's martingale residual."""
    eta, w = X @ params + study.column("offset", 0.0), study.column("weights", 1.0)
    information, expected = np.zeros((X.shape[1], X.shape[1])), np.zeros(len(X))
    for _, weight, share, _ in efron_steps(study, eta):
        centred = X - share @ X
        information += weight * centred.T @ (centred * share[:, None])
        expected += weight * share
    return information, study.data["status"].to_numpy() - expected / w
