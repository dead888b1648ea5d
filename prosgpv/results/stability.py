"""How often the selection comes out the same on resampled data."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._messages import check_choice, listing
from prosgpv._plotting import Axes
from prosgpv.inference.stability import estimable_columns, select_again
from prosgpv.options import check_count
from prosgpv.record.record import FitRecord
from prosgpv.record.training import TrainingDataGuard
from prosgpv.report.plots import plot_frequencies
from prosgpv.results.refits import refit_all, seeds_for

_PRINTED = 20  # columns, unless more were selected


@dataclass(frozen=True, repr=False, eq=False)
class Stability:
    """Selection frequencies over resamples, as `ProSGPVResults.stability` returns them.

    Attributes
    ----------
    columns : Series
        The share of resamples that selected each design column, in design order.
    models : DataFrame
        Each selected set (``model``), its ``size`` and ``frequency``, the most frequent first.
    selected : list of str
        The selection of the fit itself.
    n_resamples, n_failed : int
        How many resamples are counted, and how many more could not be fitted.
    """

    columns: pd.Series
    models: pd.DataFrame
    selected: list[str]
    n_resamples: int
    n_failed: int
    _kept: tuple[str, ...] = ()  # which results pickled by 0.3.0 lack

    def __repr__(self) -> str:
        frequency_of = dict(zip(self.models["model"], self.models["frequency"], strict=True))
        own = frequency_of.get(tuple(self.selected), 0.0)
        shown, hidden = self._leading(max(_PRINTED, len(self.selected) - len(self._kept) + 5))
        lines = [f"Selection frequency over {self.n_resamples:,} resamples (* selected in the fit)"]
        lines += [
            f"  {f:5.3f} {'*' if name in self.selected else ' '} {name}"
            for name, f in shown.items()
        ]
        if hidden:
            lines.append(f"  ... and {hidden:,} more")
        if self._kept:
            lines.append(f"Kept in every model: {listing(self._kept, 3)}")
        lines.append(f"{len(self.models):,} distinct models; the fit's own has frequency {own:.3f}")
        return "\n".join(lines)

    def _leading(self, count: int) -> tuple[pd.Series, int]:
        """Return the frequencies to show, the highest first, and how many others are not zero.

        The fit's own selection has the first claim to the places. Kept columns have none.
        """
        free = self.columns.drop(list(self._kept)).sort_values(ascending=False, kind="stable")
        is_selected = free.index.isin(self.selected)
        claims = np.r_[np.flatnonzero(is_selected), np.flatnonzero(~is_selected & (free > 0))]
        return free.iloc[np.sort(claims[:count])], len(claims[count:])

    def plot(self, ax: Axes | None = None, *, max_rows: int = 40) -> Axes:
        """Plot the columns' frequencies.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.
        max_rows : int
            Show at most this many columns: the selected ones, and then the most frequent. Kept
            columns are left out.

        Returns
        -------
        Axes
        """
        shown, _ = self._leading(check_count("max_rows", max_rows))
        return plot_frequencies(shown, self.selected, len(self.columns) - len(self._kept), ax)


def resample(
    record: FitRecord,
    data: TrainingDataGuard,
    n_resamples: int,
    scheme: str,
    random_state: Any,
    n_jobs: int | None,
    progress: bool,
) -> Stability:
    """Repeat a fit's selection on resamples, and count how often each column and model occurs."""
    check_choice("method", scheme, ("subsample", "bootstrap"))
    seeds = seeds_for(record, random_state, 2, check_count("n_resamples", n_resamples))
    problem, family = data.problem_with_rows("stability()")[0], record.fitted_family
    estimable = estimable_columns(problem, family)
    work = partial(select_again, problem, estimable, family, record.method, scheme)
    found = refit_all(work, seeds, n_jobs, progress, "resample")
    models = Counter(support for support in found if support is not None)
    total, counts, table = models.total(), np.zeros(len(record.names)), []
    for support, count in models.most_common():
        counts[list(support)] += count
        table.append((tuple(record.names[j] for j in support), len(support), count / total))
    return Stability(
        pd.Series(counts / total, record.names, name="frequency"),
        pd.DataFrame(table, columns=["model", "size", "frequency"]),
        record.names_of(record.final.columns),
        total,
        len(found) - total,
        tuple(record.names_of(np.intersect1d(record.kept, record.final.columns))),
    )
