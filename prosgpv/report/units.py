"""The option `per=` of the table and the forest plot: the unit in which each number is shown."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from prosgpv._errors import CodingError
from prosgpv.design.coding.column_builder import ColumnBuilder
from prosgpv.design.coding.export import readable
from prosgpv.design.distributions import Distribution, Distributions
from prosgpv.design.formula.expression import variables_of
from prosgpv.record.made_up_rows import builder_of, columns_at, in_brief, require_offered
from prosgpv.record.record import FitRecord

_SPREADS = ("iqr", "sd")


@dataclass(frozen=True)
class Unit:
    """A numeric factor changes by `size` when `name` rises by `amount`, such as "SD (1.2)"."""

    size: float
    amount: str
    name: str
    is_own_name: bool = True  # False if `name` is the variable within the factor, as in center(x)

    def words(self, name_it: bool) -> str:
        """Return what the row says, as in "per 10"."""
        of = f" of {self.name}" if name_it or not self.is_own_name else ""
        return f"per {self.amount}{of}"


def read_units(
    record: FitRecord, look_up: Callable[[], Distributions], per: Any, curves: Collection[str]
) -> dict[str, Unit]:
    """Return the unit of each numeric factor that `per` names, by its label."""
    if per is None:
        return {}
    names = {
        label: readable(factor.source)
        for label, factor in record.recipe.factors.items()
        if factor.levels is None and factor.width == 1 and label not in curves
    }
    if isinstance(per, str) and per in _SPREADS:
        # A number with two values, such as 0 and 1, is left as it is.
        shared, factors = set(shared_variables(record.recipe, curves)), record.recipe.factors
        alone = (label for label in names if shared.isdisjoint(variables_of(factors[label].source)))
        varied = (label for label in alone if _distribution(look_up, label).levels is None)
        return {label: Unit(*_amount(per, look_up, label), names[label]) for label in varied}
    if not isinstance(per, Mapping):
        raise ValueError(f"per={per!r} is not known; use 'iqr', 'sd' or a dict, as {{'age': 10}}.")

    units = {}
    for key, wanted in per.items():
        _check_amount(key, wanted)
        if key in record.recipe.variables:
            slopes = _slopes(record, look_up, key, names)
            size, amount = _amount(wanted, look_up, key)
            for label, slope in slopes.items():
                units[label] = Unit(size * slope, amount, key, names[label] == key)
        elif labels := [label for label, name in names.items() if key in (label, name)]:
            units[labels[0]] = Unit(*_amount(wanted, look_up, labels[0]), names[labels[0]])
        elif not any(key == column.replace("np.", "") for column in record.names):
            require_offered(record, key, "per")  # one that was not selected just has no row
    return units


def shared_variables(recipe: ColumnBuilder, curves: Collection[str]) -> list[str]:
    """Return the variables that several factors use, as in `x + I(x**2)`. A curve counts as one."""
    users: dict[str, set[str]] = {}
    for label, factor in recipe.factors.items():
        for name in variables_of(factor.source):
            users.setdefault(name, set()).add("" if label in curves else label)
    return [name for name, labels in users.items() if len(labels) > 1]


def _check_amount(key: Any, wanted: Any) -> None:
    is_number = isinstance(wanted, Real) and not isinstance(wanted, bool)
    if not (0 < wanted < np.inf if is_number else isinstance(wanted, str) and wanted in _SPREADS):
        raise ValueError(f"per[{key!r}] must be a positive number, 'iqr' or 'sd', not {wanted!r}.")


def _distribution(look_up: Callable[[], Distributions], name: str) -> Distribution:
    if name not in (known := look_up()):
        raise ValueError(
            f"per= needs the spread of {name!r}, which results saved by an earlier release do not "
            "hold. Fit again, or give the table's own name for the term a number."
        )
    return known[name]


def _amount(wanted: Any, look_up: Callable[[], Distributions], name: str) -> tuple[float, str]:
    """Return the size of a unit, and its words."""
    if not isinstance(wanted, str):
        return float(wanted), np.format_float_positional(
            float(wanted), 4, fractional=wanted > 1000, trim="-"
        )
    known = _distribution(look_up, name)
    if known.sd is None:
        raise ValueError(f"{name!r} is True or False, and has no {wanted}. Leave it out of per=.")
    if wanted == "sd":
        return known.sd, f"SD ({in_brief(known.sd)})"
    low, high = known.quartiles
    return high - low, f"{'IQR' if known.has_iqr else 'range'} ({in_brief(high - low)})"


def _slopes(
    record: FitRecord, look_up: Callable[[], Distributions], variable: str, names: Mapping[str, str]
) -> dict[str, float]:
    """Return how much each factor rises with a variable. Raise unless that is constant."""
    slopes = {}
    for label, factor in record.recipe.factors.items():
        if variable not in variables_of(factor.source):
            continue
        slope = None
        if label in names and isinstance(factor.source, str):
            slope = 1.0
        elif label in names and len(variables_of(factor.source)) == 1:
            slope = _constant_slope(record, label, variable, _distribution(look_up, variable))
        if slope is None:
            other = f", or name the term: per={{{names[label]!r}: ...}}" if label in names else ""
            raise ValueError(
                f"per has {variable!r}, whose effect through {label!r} may not be the same for "
                f"every unit. Use effect({variable!r}, value, reference=...){other}."
            )
        slopes[label] = slope
    return slopes


def _constant_slope(
    record: FitRecord, label: str, variable: str, known: Distribution
) -> float | None:
    """Return the slope of a factor such as `center(x)`, or None if it is no straight line."""
    if known.quantiles is None:
        return None
    x = np.union1d(known.quantiles, np.linspace(known.quantile(0), known.quantile(1), 12))
    try:
        y = columns_at(builder_of(record.recipe, [((label, 0),)]), {variable: list(x)})[:, 0]
    except CodingError:
        return None
    slope = (y[-1] - y[0]) / (x[-1] - x[0])
    off_the_line = np.abs(y - y[0] - slope * (x - x[0])).max()
    return float(slope) if off_the_line <= 1e-6 * np.ptp(y) else None
