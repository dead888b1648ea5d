"""The selected columns as a patsy `DesignInfo`, from which statsmodels learns a formula's terms.

patsy could make one only from the original table, which results do not keep, and only of whole
terms. So we fill in its records ourselves, with factors that code new rows as `predict` does.
"""

from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import numpy as np
import patsy

from prosgpv._types import Array
from prosgpv.design.coding.column_builder import ColumnBuilder, FactorColumn
from prosgpv.design.tables.table import as_table
from prosgpv.record.record import FitRecord


class _Factor:
    """A factor as patsy sees it: a categorical one, or one column of a numeric one."""

    origin = None  # its place in the formula's text, for patsy's messages

    def __init__(self, recipe: ColumnBuilder, part: FactorColumn):
        self.label, pick = part
        factor = recipe.factors[self.label]
        self.levels = factor.levels
        if self.levels is not None:  # build each row's position among the levels
            pick = np.arange(len(self.levels), dtype=float)
        self._key = self.label, np.asarray(pick).tobytes()
        self._builder = ColumnBuilder({self.label: factor}, [((self.label, pick),)])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Factor) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def name(self) -> str:
        return self.label

    def eval(self, state: Any, data: Any) -> Array:
        """Return the values on new rows, with NaN or None where one is missing."""
        values = self._builder.for_new(as_table(data))[:, 0]
        if self.levels is None:
            return values
        positions = np.nan_to_num(values, nan=-1).astype(int)
        return np.array([*self.levels, None], dtype=object)[positions]

    def info(self) -> patsy.FactorInfo:
        if self.levels is None:
            return patsy.FactorInfo(self, "numerical", {}, num_columns=1)
        return patsy.FactorInfo(self, "categorical", {}, categories=self.levels)


class _Term(patsy.Term):
    """A term that is named as in the user's formula, and not after its factors."""

    def __init__(self, label: str, factors: Sequence[_Factor]):
        super().__init__(factors)
        self.label = label

    def name(self) -> str:
        return self.label


def design_info(record: FitRecord) -> patsy.DesignInfo:
    """Describe the final model's columns."""
    codings: OrderedDict[patsy.Term, list[patsy.SubtermInfo]] = OrderedDict()
    if record.fitted_family.has_intercept:
        codings[patsy.INTERCEPT] = [patsy.SubtermInfo((), {}, 1)]
    for term in record.terms:
        products = list(map(record.product_of, term.columns))
        subterms = [_column(record.recipe, product) for product in products]
        factors = list(dict.fromkeys(factor for one in subterms for factor in one.factors))
        if len(factors) == 1 and factors[0].levels is not None:
            # For pairwise tests, statsmodels looks for a factor's contrasts in one matrix.
            contrasts = _contrasts([product[0][1] for product in products])
            subterms = [patsy.SubtermInfo(factors, {factors[0]: contrasts}, len(products))]
        # A term contains a boolean's main effect even if it has an indicator for each value.
        parts = (part for product in products for part in product)
        coded = dict.fromkeys(label for label, pick in parts if not isinstance(pick, int))
        factors += [_Factor(record.recipe, (label, 0)) for label in coded]
        codings[_Term(term.label, factors)] = subterms
    infos = {factor: factor.info() for term in codings for factor in term.factors}
    return patsy.DesignInfo(record.coefficient_names, infos, codings)


def _column(recipe: ColumnBuilder, product: Sequence[FactorColumn]) -> patsy.SubtermInfo:
    picks = {_Factor(recipe, part): part[1] for part in product}
    contrasts = {f: _contrasts([pick]) for f, pick in picks.items() if f.levels is not None}
    return patsy.SubtermInfo(list(picks), contrasts, 1)


def _contrasts(columns: list[Any]) -> patsy.ContrastMatrix:
    return patsy.ContrastMatrix(np.column_stack(columns), [f"[{k}]" for k in range(len(columns))])
