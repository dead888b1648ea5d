"""`prosgpv` and `ProSGPV`: read the data, run the paper's Algorithm 1, and return the results."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from prosgpv._errors import OutcomeError, TreatmentError
from prosgpv._messages import listing, warn
from prosgpv._progress import watching
from prosgpv.checks.base import Case, category_of, run_checks
from prosgpv.design.coding.outcome import outcome_error
from prosgpv.design.formula.resolve import caller_scope
from prosgpv.design.inputs import ArrayInput, FormulaInput
from prosgpv.inference.estimate import estimate
from prosgpv.options import Method, Roles, read_options
from prosgpv.record.assemble import make_record
from prosgpv.record.training import TrainingSet
from prosgpv.results.results import ProSGPVResults


def prosgpv(
    formula: str,
    data: Any,
    *,
    family: Any = Roles.family,
    stage: int = Method.stage,
    criterion: str | float = Method.criterion,
    null_bound: str | float = Method.null_bound,
    screen: str = Method.screen,
    standardize: bool = Method.standardize,
    alpha: float = Method.alpha,
    keep: str | Iterable[str] | None = None,
    treatment: str | Iterable[str] | None = None,
    select: str = Method.select,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    subject: Any = None,
    absorb: Any = None,
    event: Any = None,
    censored: Any = None,
    cov_type: str = Method.cov_type,
    cov_kwds: Mapping[str, Any] | None = None,
    missing: str = Roles.missing,
    refine: bool = Method.refine,
    inference: str = Method.inference,
    random_state: Any = None,
    progress: bool = True,
    **misspelt: Any,
) -> ProSGPVResults:
    """Select variables with second-generation p-values, and fit the selected model.

    A lasso finds candidate variables, and an unpenalized refit gives their confidence intervals. A
    candidate is selected only if its whole interval lies outside a null region around zero.

    Parameters
    ----------
    formula : str
        A patsy formula, in which ``.`` stands for every column that the outcome does not use.
        ``Surv(time, status)`` or ``Surv(start, stop, status)`` as the outcome gives a Cox model,
        and ``cbind(successes, failures)`` a logistic one. ``strata()`` and ``offset()`` are as in
        R, and random effects such as ``(1 | id)`` as in lme4. A formula is Python code: take it
        only from someone you trust.
    data : DataFrame, dict or list of DataFrame
        A pandas, polars or Dask frame, an Arrow table, or a dict of columns. It is not changed.
        A list holds multiply imputed copies, which get one selection and a pooled model.
    family : str or statsmodels family
        The kind of outcome: "gaussian", "gamma", "binomial", "quasibinomial", "poisson",
        "quasipoisson", "negative_binomial", "ordinal", "cox" or "fine_gray".
    stage : {2, 1}
        With 1 there is no lasso, and every column is a candidate.
    criterion : {"gic", "fan_tang", "aic", "bic", "ebic", "cv"} or float
        How the lasso's lambda is chosen, or lambda itself on the standardized scale. The default
        is the generalized information criterion of the authors' R package.
    null_bound : {"mean_se", "gvif", "inflated", "deflated", "sigma"} or float
        The half-width of the null region, or the rule for it. By default it is the mean of the
        candidates' standard errors.
    screen : {"lasso", "sis"}
        With "sis" (sure independence screening) there is no lasso, and the candidates are the
        n / log n columns most associated with the outcome.
    standardize : bool
        With False, intervals are screened in the data's own units, so the answer depends on them.
    alpha : float
        The screening intervals have level 1 - alpha.
    keep : str or list of str, optional
        Terms that are always in the model: not penalized, screened or counted in the null bound.
    treatment : str or list of str, optional
        Terms whose effect is wanted. They stay, with every term that contains them. The other
        terms are controls: those that predict the outcome or the treatment are adjusted for
        (double selection), so that the treatment's usual interval is valid.
    select : {"columns", "terms", "joint"}
        By default each design column is screened and selected on its own. With "terms", a factor
        or spline stays whole if any of its columns passes. With "joint", each term is screened by
        one Wald test of all its columns, so the reference level does not matter; that is not part
        of the paper. With either, a selected interaction brings its main effects.
    weights, offset, exposure : str or array_like, optional
        A column's name, which ``.`` then skips, or a value for each row. An exposure, such as
        person-years, is for counts: its log is added to the offset.
    subject : str or array_like, optional
        For Cox models with several rows for a subject: the subject that each row belongs to.
    absorb : str, array_like or a list of them, optional
        Factors, such as a panel's units and years, whose fixed effects are taken out and not
        reported. The selection is on the variation within their groups, and there is no intercept.
        For linear, Poisson and quasi-Poisson models.
    event, censored : number or str, optional
        For "fine_gray": the status of the cause of interest, and that of censoring (by default 0).
        Every other status competes.
    cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "CR2", "survey"}
        The standard errors of both the screening and the final model. "CR2" is for few clusters.
        With "survey", `weights` are sampling weights, at any scale. The errors of "fine_gray" are
        always robust.
    cov_kwds : dict, optional
        Columns, each a name or an array. For "cluster": ``groups``, or a list of two for two-way
        clusters, and the flag ``use_correction``. For "CR2": ``groups``. For "survey", any of
        ``groups`` (the PSUs, read within strata), ``strata``, ``fpc`` (each stratum's number of
        PSUs in the population, or its sampling fraction) and ``domain`` (True in the
        subpopulation).
    missing : {"drop", "raise"}
        What to do with rows in which a variable in use is missing.
    refine : bool
        After screening, add, drop or swap variables while that improves the model. Not part of the
        paper.
    inference : {"naive", "split", "selective"}
        "naive" gives the usual intervals, which ignore the selection. "split" selects on half of
        the rows and estimates on the rest, so that the intervals are valid after selection.
        "selective" keeps the same model as "naive", and widens the intervals to allow for the
        selection; that is not part of the paper.
    random_state : int or numpy.random.Generator, optional
        Seeds ``criterion="cv"`` and ``inference="split"``. None is the seed 0.
    progress : bool
        Whether a fit that runs for more than a few seconds says what it is doing.
    **misspelt
        Any other option is an error that says what to write instead.

    Returns
    -------
    ProSGPVResults

    Raises
    ------
    ValueError, TypeError
        For bad input. The message names the column or option.

    Warns
    -----
    DataWarning, SelectionWarning, InferenceWarning
        When the table may be misread, the model may be wrong, or its intervals may be.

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
    options = dict(locals())  # at this point, just the arguments
    del options["formula"], options["data"], options["misspelt"]
    return ProSGPV.from_formula(formula, data, eval_env=1, **options, **misspelt).fit()


class ProSGPV:
    """A model whose variables are to be selected with second-generation p-values.

    Parameters
    ----------
    endog : array_like
        The outcome. For ``family="cox"``, two columns, time and status, or three: start, stop
        and status. For ``"fine_gray"``, time and status. For ``"binomial"`` and
        ``"quasibinomial"``, two columns are successes and failures.
    exog : array_like, DataFrame or sparse matrix
        The predictors, with no intercept. Unnamed columns are called x1, x2, ...
    **options
        The options of `prosgpv`.

    Notes
    -----
    The data is read when `fit` is called.
    """

    def __init__(self, endog: Any, exog: Any, **options: Any):
        self._set_up(ArrayInput(endog, exog), options)

    def _set_up(self, given: ArrayInput | FormulaInput, options: dict[str, Any]) -> None:
        self._given, self._options, self._checked = given, options, read_options(options)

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
        model._set_up(FormulaInput(formula, data, caller_scope(eval_env + 1)), options)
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
        with watching((self._options | options).get("progress", True)):
            design = self._given.read(roles, method)
            family, problem = design.spec.family, design.problem(method)
            term_of = design.layout.term_of
            method = method.for_family(family, imputed=problem.is_imputed)
            try:
                found = estimate(problem, family, method, term_of)
            except OutcomeError as error:
                raise outcome_error(design.spec.formula.outcome_name, error) from None
            except TreatmentError as error:
                names = (listing([design.layout.names[j] for j in own]) for own in error.columns)
                raise ValueError(error.template.format(*names)) from None
            record = make_record(design, method, found)
            cautions, notes = run_checks(design, Case(design, found, record))
            record = replace(record, cautions=cautions, notes=record.notes + notes)
        for caution in cautions:
            warn(caution.text, category_of(caution), caution.code)
        fingerprint = design.fingerprint(record.recipe)
        training = TrainingSet(
            problem, design.index, found.part, fingerprint, term_of, design.variables()
        )
        return ProSGPVResults(record, training)

    def __getstate__(self) -> dict[str, Any]:
        return {"given": self._given.state(), "options": self._options}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_read" in state:  # as 0.1.0 pickled it
            self._set_up(state["_read"](), state["_options"])
        else:
            kind = ArrayInput if "endog" in state["given"] else FormulaInput
            self._set_up(kind(**state["given"]), state["options"])


_read_arrays = ArrayInput  # the name that models pickled with 0.1.0 call
