"""The options of a fit: their defaults, and the checks of what the user gave."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from prosgpv import _habits
from prosgpv._messages import check_choice, suggest, warn
from prosgpv.families import FAMILIES, Family
from prosgpv.families.parts import SIGMA
from prosgpv.variance import MODEL_BASED, VARIANCES, Variance
from prosgpv.variance.clustered import SECOND_WAY, several_columns
from prosgpv.variance.sandwich import Sandwich
from prosgpv.variance.two_way import TwoWay

CRITERIA = ("gic", "fan_tang", "aic", "bic", "ebic", "cv")
NULL_BOUNDS = ("mean_se", "gvif", "inflated", "deflated", "sigma")
NUMERIC_ROLES = ("weights", "offset", "exposure")  # every other role holds labels
ABSORB = "absorb"  # the role of the first absorbed factor. The next is "absorb 2"
_STATSMODELS = "statsmodels.genmod.families"


@dataclass(frozen=True)
class Method:
    """The options that steer the algorithm; `prosgpv` documents them."""

    stage: int = 2
    criterion: str | float = "gic"
    null_bound: str | float = "mean_se"
    screen: str = "lasso"
    standardize: bool = True
    alpha: float = 0.05
    select: str = "columns"
    refine: bool = False
    inference: str = "naive"
    cov_type: str = MODEL_BASED.name
    use_correction: bool = True
    two_way: bool = False  # whether cov_type="cluster" has two columns of groups
    seed: int = 0

    @property
    def variance(self) -> Variance:
        """How standard errors are estimated."""
        return (TwoWay if self.two_way else VARIANCES[self.cov_type])(self.use_correction)

    def for_family(self, family: Family, imputed: bool) -> "Method":
        """Fill in the family's defaults. Raise if it or imputed copies refuse an option."""
        if imputed and self.inference != "naive":
            raise ValueError(
                f"inference={self.inference!r} cannot be used with imputed copies: it assumes "
                "independent rows, but each imputed value was predicted from the other rows. Leave "
                "it out to get the usual pooled intervals, which ignore the selection, and use "
                "stability() to see how firm the selection is."
            )
        if self.null_bound == "sigma" and family.scale is not SIGMA:
            raise ValueError(
                f"null_bound='sigma' needs a residual SD, which family={family.name!r} does not "
                "have. Leave it out to use the default bound, or give a number."
            )
        if self.inference == "selective" and family.why_not_selective:
            raise ValueError(f"inference='selective' cannot be used: {family.why_not_selective}")
        if family.pseudo_likelihood and not self.variance.is_robust:
            return replace(self, cov_type=Sandwich.name)
        return self


@dataclass(frozen=True)
class Roles:
    """The options that say what the data's columns are for."""

    family: str = "gaussian"
    keep: tuple[str, ...] = ()
    treatment: tuple[str, ...] = ()
    weights: Any = None
    offset: Any = None
    labels: Mapping[str, Any] = field(default_factory=dict)  # the variance's, such as clusters
    variance: Variance = MODEL_BASED
    missing: str = "drop"
    exposure: Any = None
    subject: Any = None
    event: Any = None
    censored: Any = None
    absorb: tuple[Any, ...] = ()

    @property
    def by_row(self) -> dict[str, Any]:
        """The column or the array that was given for each role in use."""
        given = {role: getattr(self, role) for role in NUMERIC_ROLES}
        given |= {**self.labels, "subject": self.subject}
        given |= {f"{ABSORB} {k + 1}" if k else ABSORB: one for k, one in enumerate(self.absorb)}
        return {role: values for role, values in given.items() if values is not None}


_METHOD = [f.name for f in fields(Method) if f.name not in ("use_correction", "two_way", "seed")]
_BY_ROW = (*NUMERIC_ROLES, "subject")
_STATUS = ("event", "censored")
_OTHERS = (
    "family",
    "keep",
    "treatment",
    "absorb",
    "cov_kwds",
    "missing",
    "random_state",
    "progress",
)
NAMES = (*_METHOD, *_BY_ROW, *_STATUS, *_OTHERS)


def read_options(options: Mapping[str, Any]) -> tuple[Method, Roles]:
    """Check the caller's options and sort them by the stage that uses them."""
    for name in options:
        if name not in NAMES:
            raise TypeError(f"There is no option {name!r}.{suggest(name, NAMES, _habits.OPTIONS)}")
    given = {name: options.get(name, getattr(Method, name)) for name in _METHOD}
    if isinstance(given["stage"], bool) or given["stage"] not in (1, 2):
        raise ValueError(f"stage={given['stage']!r} is not known; use 1 or 2.")
    for name, choices in (("criterion", CRITERIA), ("null_bound", NULL_BOUNDS)):
        if _is_number(given[name]) and 0 <= given[name] < math.inf:
            given[name] = float(given[name])
        else:
            check_choice(name, given[name], choices, "a number that is 0 or more")
    check_choice("screen", given["screen"], ("lasso", "sis"))
    check_choice("select", given["select"], ("columns", "terms", "joint"))
    check_choice("inference", given["inference"], ("naive", "split", "selective"))
    if str(given["cov_type"]).upper() in VARIANCES:
        given["cov_type"] = given["cov_type"].upper()
    check_choice("cov_type", given["cov_type"], list(VARIANCES))
    given |= {name: check_flag(name, given[name]) for name in ("standardize", "refine")}
    check_flag("progress", options.get("progress", True))
    given |= {"stage": int(given["stage"]), "alpha": check_alpha(given["alpha"])}
    cov_kwds: Any = {} if options.get("cov_kwds") is None else options["cov_kwds"]
    if not isinstance(cov_kwds, Mapping):
        raise TypeError("cov_kwds must be a dict, such as {'groups': 'clinic'}.")
    labels = VARIANCES[given["cov_type"]].read(cov_kwds)
    correction = check_flag("use_correction", cov_kwds.get("use_correction", True))
    seed = read_seed(options.get("random_state"))
    method = Method(**given, use_correction=correction, two_way=SECOND_WAY in labels, seed=seed)
    _check_together(method)

    missing = options.get("missing", Roles.missing)
    check_choice("missing", missing, ("drop", "raise"))
    family = read_family(options.get("family", Roles.family))
    keep, treatment = _read_terms(options.get("keep")), _read_terms(options.get("treatment"))
    if options.get("treatment") is not None:
        _check_treatment(options["treatment"], method)
    by_row: dict[str, Any] = {name: options.get(name) for name in _BY_ROW}
    status: dict[str, Any] = {name: options.get(name) for name in _STATUS}
    for name, value in status.items():
        if np.ndim(value):
            raise TypeError(f"{name} must be one value of the status. To merge causes, recode it.")
    others: dict[str, Any] = {"labels": labels, "variance": method.variance}
    others["absorb"] = _read_absorb(options.get("absorb"), family, method)
    return method, Roles(family, keep, treatment, missing=missing, **others, **by_row, **status)


def check_alpha(alpha: Any) -> float:
    """Return `alpha` as a float, or raise unless it lies between 0 and 1."""
    if not (_is_number(alpha) and 0 < alpha < 1):
        raise ValueError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives 95% intervals.")
    return float(alpha)


def check_level(level: Any) -> float:
    """Return `level` as a float, or raise unless it lies between 0 and 1."""
    if not (_is_number(level) and 0 < level < 1):
        raise ValueError(f"level={level!r} must lie between 0 and 1, as 0.95 does.")
    return float(level)


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return a whole number, or raise."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name}={value!r} must be a whole number, {least} or more.")
    return int(value)


def read_seed(random_state: Any) -> int:
    """Turn `random_state` into a seed. None is 0, so that a published call can be repeated."""
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(4), "little")
    return 0 if random_state is None else check_count("random_state", random_state, least=0)


def check_flag(name: str, value: Any) -> bool:
    """Return True or False, or raise."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _check_together(method: Method) -> None:
    """Raise if two options contradict each other."""
    method.variance.require(method.inference, f"inference={method.inference!r}")
    if method.stage == 1 and method.screen != "lasso":
        raise ValueError(
            "stage=1 makes every column a candidate, and screen='sis' only some of them. Leave "
            "one of the two options out."
        )
    if method.criterion != "gic" and (method.stage == 1 or method.screen == "sis"):
        other = "stage=1" if method.stage == 1 else "screen='sis'"
        raise ValueError(
            f"criterion={method.criterion!r} picks the lasso's lambda, and {other} runs no "
            "lasso. Leave one of them out."
        )
    if method.inference == "selective" and method.criterion == "cv":
        raise ValueError(
            "inference='selective' cannot be used with criterion='cv'. It repeats the selection "
            "hundreds of times from summary statistics, but cross-validation needs the individual "
            "rows and has random folds. Use another criterion, or inference='split'."
        )


def family_name(family: Any) -> str:
    """Return the name of a family, given as such or as statsmodels' class or object, unchecked."""
    kind = family if isinstance(family, type) else type(family)
    if not kind.__module__.startswith(_STATSMODELS):
        return str(family)
    return kind.__name__.lower().replace("negativebinomial", "negative_binomial")


def read_family(family: Any) -> str:
    """Return the name of a family, after checking it and any link."""
    kind, name = family if isinstance(family, type) else type(family), family_name(family)
    if not kind.__module__.startswith(_STATSMODELS):
        check_choice("family", family, list(FAMILIES))
        return name
    check_choice("family", name, list(FAMILIES))
    if family is kind and name != "gamma":  # a class stands for its default link, which is ours
        return name
    link = "inversepower" if family is kind else type(family.link).__name__.lower()
    if link != (ours := FAMILIES[name].link.name):
        raise ValueError(f"family={name!r} takes the {ours} link only, not {link}.")
    if name == "negative_binomial":
        warn(
            f"statsmodels' NegativeBinomial holds alpha at {family.alpha:g}, but here it is "
            "estimated, as 1 / theta. To ask for that, write family='negative_binomial'."
        )
    return name


def _read_terms(names: Any) -> tuple[str, ...]:
    if names is None:
        return ()
    several = isinstance(names, Iterable) and not isinstance(names, str)
    return tuple(str(name) for name in (names if several else [names]))


def absorbed_columns(roles: Mapping[str, str]) -> list[str]:
    """Return the columns of the absorbed factors, given the column of each role."""
    return [name for role, name in roles.items() if role.startswith(ABSORB)]


def _read_absorb(given: Any, family: str, method: Method) -> tuple[Any, ...]:
    if given is None or (isinstance(given, list | tuple) and not given):
        return ()
    FAMILIES[family].absorbing()  # so that a family that cannot is refused before an option is
    method.variance.require("absorb", "absorb=")
    if method.inference == "split":
        raise ValueError(
            "inference='split' cannot be used with absorb=: the groups in the selection half would "
            "have no estimated effects. In a linear model, use inference='selective'."
        )
    if method.inference == "selective" and FAMILIES[family].kind.long_tailed:
        raise ValueError(
            "With absorb=, inference='selective' is for linear models: the normal approximation "
            "for counts has not been checked beside many effects. For one effect, use treatment=."
        )
    return tuple(several_columns(given))


def _check_treatment(given: Any, method: Method) -> None:
    names = list(given) if isinstance(given, Collection) and not isinstance(given, str) else [given]
    repeats = len(set(map(str, names))) < len(names)  # as the values of a column do
    if not names or repeats or not all(isinstance(name, str | Integral) for name in names):
        raise TypeError(
            "treatment takes the name of a term, or a list of different ones, as in "
            "treatment='treated'. The values themselves must be a column of the data."
        )
    if method.inference != "naive":
        raise ValueError(
            f"inference={method.inference!r} is not needed with treatment=: double selection makes "
            "the treatment's usual interval valid after the selection, on all the rows. Leave out "
            "inference=."
        )
