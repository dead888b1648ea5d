"""What a fit warns of. Each check has a code, a class and what it needs, and changes no answer.

Users filter warnings by their first words, so keep those. docs/reference/warnings.md lists them.
"""

# Importing a module registers its checks.
from prosgpv.checks import (  # noqa: F401
    absorbed,
    columns,
    confounding,
    convergence,
    dispersion,
    far_values,
    labels,
    lost_signal,
    outcome,
    random_effects,
    rare_levels,
    robust_errors,
    treatment,
    weights,
)
