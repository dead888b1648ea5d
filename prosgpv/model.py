"""The model: from the caller's data, through Algorithm 1, to results."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from prosgpv._messages import warn
from prosgpv.design import build
from prosgpv.design.expression import caller_scope
from prosgpv.design.spec import outcome_error
from prosgpv.design.table import is_dask
from prosgpv.inference.final import final_model
from prosgpv.inference.split import select_then_estimate
from prosgpv.options import Method, Roles, read_options
from prosgpv.record.record import Training, make_record
from prosgpv.results.results import ProSGPVResults
from prosgpv.sample.standardize import OutcomeError
from prosgpv.selection.algorithm import Problem, select


def prosgpv(
    formula: str,
    data: Any,
    *,
    family: Any = "gaussian",
    stage: int = 2,
    criterion: str | float = "gic",
    null_bound: str | float = "mean_se",
    screen: str = "lasso",
    standardize: bool = True,
    alpha: float = 0.05,
    keep: str | Iterable[str] | None = None,
    select: str = "columns",
    weights: Any = None,
    offset: Any = None,
    cov_type: str = "nonrobust",
    cov_kwds: Mapping[str, Any] | None = None,
    missing: str = "drop",
    refine: bool = False,
    inference: str = "naive",
    random_state: Any = None,
    **misspelt: Any,
) -> ProSGPVResults:
    """Select variables with second-generation p-values, and fit the selected model.

    A lasso finds candidates, an unpenalized refit gives their intervals, and only those whose
    interval clears a null region stay.

    Parameters
    ----------
    formula : str
        A patsy formula, in which ``.`` stands for every column that the outcome does not use.
        ``Surv(time, status)`` as the outcome gives a Cox model. A formula is Python code: take it
        only from someone you trust.
    data : DataFrame or dict
        A pandas, polars or Dask frame, an Arrow table, or a dict of columns. It is not changed.
    family : {"gaussian", "binomial", "poisson", "cox"} or statsmodels family
        The kind of outcome.
    stage : {2, 1}
        With 1 there is no lasso, and every column is a candidate.
    criterion : {"gic", "fan_tang", "bic", "ebic", "cv"} or float
        How the lasso's lambda is chosen, or lambda itself on the standardized scale.
    null_bound : {"mean_se", "gvif", "inflated", "deflated", "sigma"} or float
        The half-width of the null region.
    screen : {"lasso", "sis"}
        With "sis" the candidates are the n / log n columns most associated with the outcome.
    standardize : bool
        With False, intervals are screened in the data's own units, so the answer depends on them.
    alpha : float
        The screening intervals have level 1 - alpha.
    keep : str or list of str, optional
        Terms that are always in the model: not penalized, screened or counted in the null bound.
    select : {"columns", "terms"}
        With "terms" a factor or spline stays whole if any of its columns passes, and an
        interaction brings its main effects.
    weights, offset : str or array_like, optional
        A column's name, which ``.`` then skips, or a value for each row.
    cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"}
        The standard errors of both the screening and the final model.
    cov_kwds : dict, optional
        For "cluster": ``groups``, a column's name or an array, and ``use_correction``.
    missing : {"drop", "raise"}
        What to do with rows in which a variable in use is missing.
    refine : bool
        Improve the selected set by a local search. For linear models; not part of the paper.
    inference : {"naive", "split"}
        With "split", select on half of the rows and estimate on the rest, so that the intervals
        are valid after selection.
    random_state : int or numpy.random.Generator, optional
        Seeds ``criterion="cv"`` and ``inference="split"``. None is the seed 0.
    **misspelt
        Any other option is an error that suggests the nearest name.

    Returns
    -------
    ProSGPVResults

    Raises
    ------
    ValueError, TypeError
        For bad input. The message names the column or option.

    Warns
    -----
    ProSGPVWarning
        When columns or many rows are left out, or the fit should not be trusted.

    References
    ----------
    Zuo, Stewart and Blume (2021). Variable selection with second-generation p-values.
    The American Statistician. doi:10.1080/00031305.2021.1946150

    Examples
    --------
    >>> from prosgpv import datasets
    >>> prosgpv("target ~ .", datasets.load_diabetes()).selected
    ['sex', 'bmi', 'bp', 's3', 's5']
    """
    options = dict(locals())
    del options["formula"], options["data"], options["misspelt"]
    return ProSGPV.from_formula(formula, data, eval_env=1, **options, **misspelt).fit()


class ProSGPV:
    """A model whose variables are to be selected with second-generation p-values.

    Parameters
    ----------
    endog : array_like
        The outcome. For ``family="cox"``, two columns: time and status.
    exog : array_like, DataFrame or sparse matrix
        The predictors, with no intercept. Unnamed columns are called x1, x2, ...
    **options
        The options of `prosgpv`.

    Notes
    -----
    The data is read when `fit` is called.
    """

    def __init__(self, endog: Any, exog: Any, **options: Any):
        self._set_up(partial(_read_arrays, endog, exog), options)

    def _set_up(self, read: Callable[[Roles, Method], build.Design], options: Any) -> None:
        self._read, self._options, self._checked = read, options, read_options(options)

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, *, eval_env: int = 0, **options: Any
    ) -> "ProSGPV":
        """Make a model from a formula.

        Parameters
        ----------
        formula, data, **options
            As in `prosgpv`.
        eval_env : int
            How many calls above the caller to look for the formula's functions, as in patsy.

        Returns
        -------
        ProSGPV
        """
        model = cls.__new__(cls)
        model._set_up(partial(_read_formula, formula, data, caller_scope(eval_env + 1)), options)
        return model

    def fit(self, **options: Any) -> ProSGPVResults:
        """Select the variables and fit the selected model.

        Parameters
        ----------
        **options
            Options of `prosgpv`, which replace the model's own for this fit.

        Returns
        -------
        ProSGPVResults
        """
        method, roles = read_options(self._options | options) if options else self._checked
        design = self._read(roles, method)
        family, estimation = design.spec.family, None
        method.check_family(family)
        hierarchy = design.layout.hierarchy() if method.select == "terms" else None
        problem = Problem(design.data, design.keep, hierarchy)
        try:
            if method.inference == "split":
                selection, final, estimation = select_then_estimate(problem, family, method)
            else:
                selection = select(problem, family, method)
                final = final_model(
                    selection.sample, family, selection.support, method.covariance, selection.fit
                )
        except OutcomeError as error:
            raise outcome_error(design.spec.formula.outcome_name, error) from None

        record = make_record(design, method, selection, final)
        for caution in record.cautions:
            warn(caution)
        return ProSGPVResults(record, Training(problem, design.index, estimation))


def _read_arrays(endog: Any, exog: Any, roles: Roles, method: Method) -> build.Design:
    return build.from_arrays(endog, exog, roles)


def _read_formula(
    formula: str, data: Any, scope: Any, roles: Roles, method: Method
) -> build.Design:
    if is_dask(data):
        from prosgpv.design.partitioned import from_dask

        return from_dask(formula, data, scope, roles, method)
    return build.from_formula(formula, data, scope, roles)
