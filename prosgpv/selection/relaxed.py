"""The path again, for plots: all of its points, and the screening step repeated at each."""

import numpy as np

from prosgpv._errors import EstimationError
from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.options import Method
from prosgpv.sample.problem import SelectionInput
from prosgpv.selection import joint
from prosgpv.selection.algorithm import prepare, units
from prosgpv.selection.candidates import for_the_lasso
from prosgpv.selection.lasso.criteria import TunedPath
from prosgpv.selection.lasso.glmnet_solver import LassoPath
from prosgpv.selection.lasso.tuning import tune
from prosgpv.selection.refit import refit
from prosgpv.selection.screening import Screening, screen


def complete(problem: SelectionInput, family: Family, method: Method) -> TunedPath:
    """Solve the whole path, of which the fit needed only a part."""
    sample, terms = prepare(problem, family, method), units(problem, method)
    seen, origin = for_the_lasso(sample, family, terms)
    return tune(seen, family, method, whole=True).renumbered(origin)


def relax(
    problem: SelectionInput, family: Family, method: Method, path: LassoPath, points: Array
) -> list[Screening | None]:
    """Screen the active set at each point; None stands where its refit fails."""
    sample, terms = prepare(problem, family, method), units(problem, method)
    on_dask = sample.is_partitioned or sample.observed is None
    if sample.takes_passes(family) or (on_dask and method.variance.is_robust):
        raise ValueError(
            "This plot needs a refit at every lambda, which would read the Dask DataFrame "
            "hundreds of times. Use plot_path('lasso')."
        )

    def screened(active: Array) -> Screening | None:
        columns = sample.independent(
            active if terms is None else joint.whole_terms(sample, terms, active)
        )
        try:
            sample.require_room(columns, method.select)
            fit = refit(sample, family, columns, method.variance)
            return screen(sample, family, columns, fit, method, terms) if fit.converged else None
        except EstimationError:
            return None

    # Neighbouring points often have the same active set, which is screened only once.
    sets = [tuple(path.active(point)) for point in points]
    done = {active: screened(np.array(active, dtype=np.intp)) for active in dict.fromkeys(sets)}
    return [done[active] for active in sets]
