"""What the caller gave, and the reader that each kind of data needs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from prosgpv.design import build
from prosgpv.design.design import Design
from prosgpv.design.partitioned import from_dask
from prosgpv.design.table import is_dask
from prosgpv.options import Method, Roles


@dataclass(frozen=True, eq=False)
class ArrayInput:
    """An outcome, and a matrix of predictors."""

    endog: Any
    exog: Any

    def read(self, roles: Roles, method: Method) -> Design:
        """Build the design."""
        return build.from_arrays(self.endog, self.exog, roles)


@dataclass(frozen=True, eq=False)
class FormulaInput:
    """A formula, its data, and the caller's variables."""

    formula: str
    data: Any
    scope: Mapping[str, Any]

    def read(self, roles: Roles, method: Method) -> Design:
        """Build the design."""
        if is_dask(self.data):
            return from_dask(self.formula, self.data, self.scope, roles, method)
        return build.from_formula(
            self.formula, self.data, self.scope, roles, method.select == "joint"
        )
