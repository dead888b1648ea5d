"""The data as the caller gave it: arrays, or a formula and a table.

A model holds one of these, and reads it only when it is fitted. `read` picks the builder that suits
the data, and `state` gives what a pickle of the model should hold.
"""

import importlib
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from prosgpv.design import build
from prosgpv.design.dask.build import from_dask
from prosgpv.design.design import Design
from prosgpv.design.formula.expression import BUILTINS
from prosgpv.design.imputation import imputed_tables
from prosgpv.design.tables.table import as_table, has_names, is_dask
from prosgpv.options import Method, Roles


@dataclass(frozen=True, eq=False)
class ArrayInput:
    """An outcome, and a matrix of predictors."""

    endog: Any
    exog: Any

    def read(self, roles: Roles, method: Method) -> Design:
        """Build the design."""
        return build.from_arrays(self.endog, self.exog, roles)

    def state(self) -> dict[str, Any]:
        """Return the fields, to be pickled."""
        return vars(self)


@dataclass(frozen=True, eq=False)
class FormulaInput:
    """A formula, its data, and the caller's variables."""

    formula: str
    data: Any
    scope: Mapping[str, Any]

    def read(self, roles: Roles, method: Method) -> Design:
        """Build the design."""
        if isinstance(self.data, str) and has_names(self.formula):
            raise TypeError("The formula comes first, and then the data: prosgpv('y ~ .', data).")
        if is_dask(self.data):
            return from_dask(self.formula, self.data, self.scope, roles, method)
        return build.from_formula(
            self.formula, self.data, self.scope, roles, method.select == "joint"
        )

    def state(self) -> dict[str, Any]:
        """Return the fields, to be pickled with only those variables that the formula names.

        The whole scope is every variable of the caller's, which may be huge or not picklable.
        """
        text, columns = unicodedata.normalize("NFKC", str(self.formula)), _column_names(self.data)
        names = set(re.findall(r"\w+", text)) - columns
        # In `f(x)`, `f.g` and `Q(f)`, the name is the caller's even if a column has it too.
        names.update(re.findall(r"\w+(?=\s*[(.])", text), re.findall(r"\bQ\(\s*(\w+)", text))
        scope = {}
        for name in sorted(names):
            if name not in self.scope:
                continue
            value = self.scope[name]
            if name in BUILTINS and value is BUILTINS[name]:
                continue
            scope[name] = _Import(value.__name__) if isinstance(value, ModuleType) else value
        return {"formula": self.formula, "data": self.data, "scope": scope}


@dataclass(frozen=True)
class _Import:
    """Stands for a module, which cannot be pickled. Unpickling it imports the module."""

    name: str

    def __reduce__(self) -> tuple[Any, ...]:
        return importlib.import_module, (self.name,)


def _column_names(data: Any) -> set[str]:
    if is_dask(data):
        return set(map(str, data.columns))
    first = next(iter(data)) if imputed_tables.is_copies(data) else data
    return set(as_table(first).names) if has_names(first) else set()
