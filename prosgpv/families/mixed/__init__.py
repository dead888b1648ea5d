"""Models with random effects, which a formula's `(1 | g)` asks for.

groups       sums within groups
whitening    a linear model's covariance, and the transformation that removes it
reml         the variances of a linear model, and Satterthwaite's degrees of freedom
linear       the linear family
quadrature   a logistic or Poisson model's integral over each group's intercept
generalized  those two families
"""

from prosgpv.families.base import Family
from prosgpv.families.mixed.generalized import RandomIntercept
from prosgpv.families.mixed.linear import LinearMixed


def with_random_effects(family: Family, widths: tuple[int, ...]) -> Family:
    """Return the mixed model of a family. `widths` counts the effects in each random term."""
    if not widths:
        return family
    return LinearMixed(widths) if family.solver.least_squares else RandomIntercept(family)
