"""A linear mixed model as statsmodels' `MixedLM` results, built from our estimates.

statsmodels has one grouping, with one set of correlated effects. Any other random term must be a
single effect, which it calls a variance component.
"""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression import mixed_linear_model as sm

from prosgpv._errors import NotAvailable
from prosgpv._types import Array
from prosgpv.design.coding.random_terms import by_term
from prosgpv.families.data import Outcome
from prosgpv.record.record import FitRecord


def as_mixed_lm(record: FitRecord, endog: pd.Series, exog: pd.DataFrame, outcome: Outcome) -> Any:
    """Return the results that `MixedLM.fit` would, with the fixed effects' errors as in lme4."""
    final, parts = record.final, by_term(record.random, outcome)
    outermost = [k for k, term in enumerate(record.random) if term.count == record.random[-1].count]
    main = max(outermost, key=lambda k: len(record.random[k].names))
    covariances = list(final.description.random_cov)
    (term, groups, Z), cov_re = parts.pop(main), covariances.pop(main)
    if outcome.weights is not None or any(len(cov) > 1 for cov in covariances):
        raise NotAvailable(
            "There is no `refit` for this mixed model: statsmodels' MixedLM takes no weights, and "
            "only one term of correlated effects, for the outermost groups. Use `params`, "
            "`cov_params()`, `resid` and `random_effects`."
        )
    labels = term.index().to_flat_index()
    try:
        order = sorted(range(len(labels)), key=labels.__getitem__)  # as statsmodels takes them
    except TypeError:  # numbers beside text
        labels = labels.map(str)
        order = list(labels.argsort())
    members = pd.Series(groups).groupby(groups).indices
    components = _components(parts, [members[k] for k in order if k in members])
    endog = endog if outcome.offset is None else endog - outcome.offset
    exog_re = pd.DataFrame(Z, exog.index, term.names)
    model = sm.MixedLM(endog, exog, labels[groups].to_numpy(), exog_re, components)
    model.cov_pen, model._cov_sing, model._freepat = None, 0, None  # which `fit` would set

    scale, vcomp = final.description.statistics["scale"], np.ravel(covariances)
    params = sm.MixedLMParams(model.k_fe, model.k_re, model.k_vc)
    params.fe_params, params.cov_re, params.vcomp = final.params, cov_re / scale, vcomp / scale
    packed, k = params.get_packed(use_sqrt=False, has_fe=True), model.k_fe
    cov = np.zeros((len(packed), len(packed)))
    cov[:k, :k], cov[k:, k:] = final.cov, _cov_of_variances(model, params)
    results = sm.MixedLMResults(model, packed, cov / scale)
    vars(results).update(
        params_object=params, fe_params=final.params, cov_re=cov_re, vcomp=vcomp, scale=scale,
        cov_re_unscaled=params.cov_re, method="REML", reml=True, hist=None, cov_pen=None,
        k_fe=k, k_re=model.k_re, k_re2=model.k_re2, k_vc=model.k_vc, use_sqrt=True, freepat=None,
    )  # fmt: skip
    return sm.MixedLMResultsWrapper(results)


def _components(parts: list[Any], members: list[Array]) -> sm.VCSpec:
    """Return each other term's columns within each outermost group, whose rows are `members`."""
    names, columns, matrices = [], [], []
    for term, groups, Z in parts:
        labels, inside = term.index(), [np.unique(groups[rows]) for rows in members]
        names.append(term.label if term.has_intercept else f"{term.label}: {term.names[0]}")
        columns.append([list(map(str, labels[own])) for own in inside])
        pairs = zip(members, inside, strict=True)
        matrices.append([Z[rows] * (groups[rows, None] == own) for rows, own in pairs])
    return sm.VCSpec(names, columns, matrices)


def _cov_of_variances(model: sm.MixedLM, params: sm.MixedLMParams) -> Any:
    """Return statsmodels' own, from its Hessian. At a variance of zero, it is left as zeros."""
    if np.linalg.matrix_rank(params.cov_re, hermitian=True) < model.k_re or not params.vcomp.all():
        return 0.0
    return np.linalg.pinv(-model.hessian(params)[0][model.k_fe :, model.k_fe :], hermitian=True)
