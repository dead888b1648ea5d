"""`Variance`, which is all that the other stages know of a `cov_type`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import NONROBUST, Family, Fit
from prosgpv.families.data import Outcome, RegressionData


@dataclass(frozen=True)
class Variance:
    """How errors are estimated, and which rows they take to be independent.

    This class gives the model's own errors. To add a robust estimator, subclass
    `sandwich.Sandwich`, which also tests terms, and list the class in `variance.VARIANCES`.
    """

    name: ClassVar[str] = NONROBUST  # the value of `cov_type`
    # If so, a row is never divided in a resample, though it holds several trials or a count.
    is_robust: ClassVar[bool] = False
    # If so, its tests have their own degrees of freedom, which the screening's intervals use too.
    has_own_df: ClassVar[bool] = False
    df_by_coefficient: ClassVar[bool] = False  # whether those differ among the final coefficients
    # If so, the weights are sampling weights, a likelihood means nothing, and the design reads the
    # strata and sampling units of the whole table.
    is_design_based: ClassVar[bool] = False
    # What it cannot be used with, each with the reason: "Dask", "absorb", "split" or "selective".
    refuses: ClassVar[Mapping[str, str]] = {}

    use_correction: bool = True  # of `cov_kwds`: whether to apply a small-sample factor

    @classmethod
    def read(cls, cov_kwds: Mapping[str, Any]) -> dict[str, Any]:
        """Check `cov_kwds`, and return the columns of labels that it gives, each under a role.

        The first role must be "groups". The design codes the labels as `Outcome.groups`, which has
        a column for each role if there are several.
        """
        if cov_kwds:
            raise ValueError(
                f"cov_kwds is for cov_type='cluster', 'CR2' or 'survey', but it is {cls.name!r}."
            )
        return {}

    def require(self, what: str, option: str) -> None:
        """Raise if it `refuses` something, which the user asked for with this `option`."""
        if what in self.refuses:
            raise ValueError(
                f"cov_type={self.name!r} cannot be used with {option}: {self.refuses[what]}"
            )

    def fitted(self, family: Family) -> Family:
        """Return the family to fit with these errors, or raise if it cannot have them."""
        return family

    def apply(self, family: Family, data: RegressionData, fit: Fit) -> Fit:
        """Give these errors to a fit that has the model's own."""
        return fit

    def clusters(self, outcome: Outcome) -> Array | None:
        """Return each row's cluster, if there are clusters."""
        return None

    def units(self, outcome: Outcome) -> Array | None:
        """Label the rows that stay together in sums. None if each is on its own."""
        if outcome.random_groups is not None:
            return outcome.random_groups[:, -1]
        clusters = self.clusters(outcome)
        return outcome.subject if clusters is None else clusters

    def resampled(self, outcome: Outcome) -> Array | None:
        """Label those that stay together in folds and resamples."""
        return self.units(outcome)


MODEL_BASED = Variance()


def with_model_errors(fit: Fit, family: Family, outcome: Outcome) -> Fit:
    """Return a robust fit as it was before it got its sandwich."""
    df = outcome.residual_df(len(fit.params)) if family.scale.is_estimated else np.inf
    return replace(fit, cov=fit.own_cov, df=df, model_cov=None, sandwich=None)


def comparable_model_cov(fit: Fit, family: Family, outcome: Outcome) -> Array:
    """Return the model-based covariance at a mean weight of 1, to set beside a sandwich.

    A likelihood takes weights for counts of rows. A sandwich ignores their scale, and so does an
    estimated dispersion.
    """
    return fit.own_cov if family.scale.is_estimated else fit.own_cov * outcome.mean_weight
