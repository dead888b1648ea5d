"""`validate()`: how well the model predicts rows that it was not fitted to.

Cross-validation repeats the whole selection on each training set, and predicts the fold that was
held out. The optimism bootstrap is not offered: its repeated rows look like signal to a selection,
so that it corrects far too much.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from prosgpv._errors import EstimationError, NotAvailable
from prosgpv._messages import listing, warn
from prosgpv._plotting import Axes
from prosgpv._types import Array, no_columns
from prosgpv.families.absorbed_counts import informative_rows
from prosgpv.families.base import Family, first_slope
from prosgpv.families.data import Outcome
from prosgpv.families.fixed_effects import FixedEffects
from prosgpv.families.survival import COMPETING
from prosgpv.inference.estimate import estimate
from prosgpv.inference.final import FinalModel
from prosgpv.options import Method, check_alpha, check_count
from prosgpv.record.record import FitRecord
from prosgpv.record.training import TrainingDataGuard
from prosgpv.report.validation import plot_calibration, validation_html, validation_text
from prosgpv.results import survival
from prosgpv.results.new_outcomes import read_new_rows
from prosgpv.results.performance import Fold, Performance
from prosgpv.results.refits import refit_all, seeds_for
from prosgpv.results.validation_notes import doubts, events
from prosgpv.sample import resampling
from prosgpv.sample.matrix import DenseMatrix, Matrix
from prosgpv.sample.problem import SelectionInput, UnscaledRows
from prosgpv.sample.resampling import Subsample
from prosgpv.sample.sample import StandardizedRows

_MANY_UNSEEN = 0.1  # a share of the held-out rows


@dataclass(frozen=True, repr=False, eq=False)
class Validation:
    """A model's performance, as `ProSGPVResults.validate` returns it.

    Attributes
    ----------
    metrics : DataFrame
        A row for each measure: its ``apparent`` value on the training rows, its ``estimate`` for
        other rows, and the ``lower`` and ``upper`` end of the estimate's interval.
    curve : DataFrame or None
        The ``predicted`` and ``observed`` values of the calibration curve. A Cox or Fine-Gray
        model has one only at a given time.
    band : DataFrame or None
        The ``lower`` and ``upper`` end of the curve's pointwise confidence band, row for row.
    n_folds, n_failed, n_empty : int
        How many folds are counted, how many more could not be fitted, and how many of those that
        are counted selected nothing. All are 0 for new data.
    notes : list of str
        The notes under the printed table.
    """

    metrics: pd.DataFrame
    curve: pd.DataFrame | None
    notes: list[str]
    n_folds: int
    n_failed: int
    n_empty: int
    _title: str
    _quantity: str
    _histogram: Array | None
    band: pd.DataFrame | None = None  # which pickles from before 0.4.0 lack

    def __repr__(self) -> str:
        return validation_text(self._title, self.metrics, self.notes)

    def _repr_html_(self) -> str:
        return validation_html(self._title, self.metrics, self.notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the calibration curve and its band, above a histogram of the predictions.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Axes
        """
        if self.curve is None or self._histogram is None:
            raise ValueError(
                "The calibration of survival is at a given time. Pass one, as in validate(time=5)."
            )
        source = "cross-validated" if self.n_folds else "on new data"
        return plot_calibration(self.curve, self.band, self._histogram, self._quantity, source, ax)


class Validator:
    """Validates one fit, at one `time` if it predicts survival."""

    def __init__(self, record: FitRecord, data: TrainingDataGuard, time: Any, alpha: float):
        self.record, self.data, self.alpha = record, data, check_alpha(alpha)
        self.time = survival.read_time(record, time)
        self.family = record.fitted_family.given(record.final.fit.nuisance)
        self.variance = record.method.variance
        self.frequencies = False  # whether the rows to score are the cells of a frequency table

    def on_new_rows(self, given: Any) -> Validation:
        """Score the fitted model on other rows."""
        new = read_new_rows(self.record, self.data, given, needs_baseline=self.time is not None)
        self._check_time(new.outcome, "new data")
        self._look_for_frequencies(DenseMatrix([new.X]), new.outcome)
        fold = _predict(self.family, self.record.final, new.X, new.outcome, self.time)
        if self.record.competing and not np.any(new.outcome.status == COMPETING):
            new.notes.append(
                "These rows have no competing event, as the fit's had. If theirs are coded as "
                "censored, the observed risk is too high."
            )
        count = round(new.outcome.w.sum()) if self.frequencies else new.outcome.nobs
        title = f"Performance on {count:,} new observations"
        return self._report([fold], title, new.notes, 0, 0, 0)

    def cross_validate(
        self, folds: int, repeats: int, random_state: Any, n_jobs: int | None, progress: bool
    ) -> Validation:
        """Repeat the whole selection with each fold held out, and score that fold."""
        folds = check_count("folds", folds, least=2)
        seeds = seeds_for(self.record, random_state, 3, check_count("repeats", repeats))
        problem, rows = self.data.problem_with_rows("validate() with no new data")
        self._check_time(rows.outcome, "data")
        self._look_for_frequencies(rows.X, rows.outcome)
        if 2 in (self.record.final.fit.clusters, *(term.count for term in self.record.random)):
            raise ValueError(
                "Cross-validation holds clusters out whole, so it needs three or more."
            )
        family, jobs = self.record.fitted_family, []
        for repeat, seed in enumerate(seeds):
            rng = np.random.default_rng(seed)
            parts = resampling.held_out_sets(rows, family, self.variance, folds, rng)
            jobs += [(repeat, part) for part in parts]
        if len(parts) < folds:
            warn(f"The data has only {len(parts)} clusters or rows to hold out, so as many folds.")

        method, term_of = self.record.method, self.data.whole("validate()").term_of
        if method.inference == "selective":  # the model is the same, and no intervals are needed
            method = replace(method, inference="naive")
        term_of = np.arange(len(self.record.names)) if term_of is None else term_of
        selected = self.record.final.columns
        work = partial(_one_fold, problem, family, method, term_of, selected, self.time)
        answers = refit_all(work, jobs, n_jobs, progress, "fold")
        found, sizes, converged, unseen = zip(*filter(None, answers), strict=True)

        failed, empty = len(jobs) - len(found), sizes.count(0)
        span = " to ".join(map(str, sorted({min(sizes), max(sizes)})))
        notes = [
            f"Columns selected: {len(self.record.selected)} in the fit, and {span} in the folds. "
            "Those have fewer rows, so the estimate tends to be a little pessimistic."
        ]
        for count, what in (
            (empty, "selected nothing. They count in every measure but the calibration slope"),
            (converged.count(False), "did not converge. They count as they are"),
            (failed, "could not be fitted. They are not counted"),
        ):
            notes += [f"{count} of {len(jobs)} folds {what}."] if count else []
        notes += _unseen_levels(self.record, found, unseen)
        if problem.is_imputed:
            notes.append("The imputation is not repeated in each fold, which flatters the model.")
        title = f"The whole selection, cross-validated: {len(seeds)} x {len(parts)} folds"
        return self._report(list(found), title, notes, len(found), failed, empty)

    def _look_for_frequencies(self, X: Matrix, outcome: Outcome) -> None:
        self.frequencies = resampling.is_frequency_table(X, outcome, self.family, self.variance)

    def _check_time(self, outcome: Outcome, where: str) -> None:
        """Raise unless both the model and these rows reach to the time that was asked for."""
        if self.time is None:
            return
        if outcome.start is not None:
            raise ValueError(
                "time= needs every subject followed from time 0 with fixed covariates, and this "
                "model has start-stop times. Leave it out, for the concordance and the slope."
            )
        last = outcome.y == outcome.y.max()
        if outcome.y.max() < self.time and not np.all(outcome.take(last).status):
            raise ValueError(
                f"Nobody in the {where} is followed up to time={self.time:g}. Give a time of "
                f"{outcome.y.max():g} or less."
            )
        strata = np.zeros(1, int) if outcome.strata is None else np.unique(outcome.strata)
        survival.require_follow_up(self.record, strata, self.time)

    def _performance(self, folds: list[Fold]) -> Performance:
        return Performance(self.family, folds, self.time, self.variance, self.frequencies)

    def _apparent(self) -> dict[str, float]:
        """Return the metrics on the final model's own rows, or none if those are not at hand."""
        try:
            X, outcome, _ = self.data.final("", stacked=True)
        except NotAvailable:
            return {}
        fold = _predict(self.family, self.record.final, X, outcome, self.time)
        found = self._performance([fold]).metrics(self.alpha, {})
        return {name: values[0] for name, values in found.items()}

    def _report(self, folds: list[Fold], title: str, notes: list[str], *counts: int) -> Validation:
        if self.time is not None:
            folds = _with_risks(folds, notes)
        if self.record.sides.absorbed:
            folds = _with_rows(folds, notes)
        performance, apparent = self._performance(folds), self._apparent()
        n_folds, n_failed, n_empty = counts
        found = performance.metrics(self.alpha, apparent if n_folds else {})
        metrics = pd.DataFrame(list(found.values()), list(found), ["estimate", "lower", "upper"])
        metrics.insert(0, "apparent", pd.Series(apparent, dtype=float))

        quantity = self.family.kind.quantity
        notes = [f"Intervals are at {100 * (1 - self.alpha):g}%.", *notes]
        if self.time is not None:
            quantity += f" by time {self.time:g}"
            notes[0] += f" The last four measures are of the risk by time {self.time:g}."
        notes[0] = " ".join([notes[0], *events(performance)])
        if not apparent:
            notes.append("There are no apparent values, since the training rows are not at hand.")
        if self.record.sides.absorbed:
            notes.append(
                "The absorbed effects are fitted to the rows that are scored, so this measures "
                "what the variables explain within the groups."
            )
        if self.record.random:
            notes.append(
                "The predictions have the random effects at zero, as for a new group."
                + " They are not the means over all groups, so expect some miscalibration."
                * bool(self.family.ratio)
            )
        if self.frequencies:
            notes.append(
                "Each weight is taken for a count of identical observations. For sampling weights, "
                "fit with cov_type='survey'."
            )
        if self.time is not None and n_folds:
            notes.append(
                "In a cross-validation oe_ratio is near 1 by construction. Only new data can show "
                "that the risks are too high or too low elsewhere."
            )
        notes += doubts(metrics, performance, n_folds)
        curve = band = histogram = None
        if calibration := performance.calibration(self.alpha):
            points, histogram = calibration
            curve = pd.DataFrame(points[:, :2], columns=["predicted", "observed"])
            band = pd.DataFrame(points[:, 2:], columns=["lower", "upper"])
            band.attrs["level"] = 1 - self.alpha
        return Validation(
            metrics, curve, notes, n_folds, n_failed, n_empty, title, quantity, histogram, band
        )


def _one_fold(
    problem: SelectionInput,
    family: Family,
    method: Method,
    term_of: Array,
    selected: Array,
    time: float | None,
    job: tuple[int, Subsample],
) -> tuple[Fold, int, bool, dict[int, Array]]:
    """Return a fold's predictions, the size of its model, and whether that converged.

    Last come the `selected` columns that the training rows could not estimate, each with the
    held-out rows that needed it.
    """
    rows, (repeat, held_out) = problem.data, job
    assert isinstance(rows, UnscaledRows)
    training = held_out.rest(rows.outcome).of(rows)
    found = estimate(replace(problem, data=training), family, method, term_of)
    final, sample, test = found.final, found.sample, held_out.of(rows)
    fold = _predict(family, final, test.X.columns(final.columns), test.outcome, time)

    # In the training rows such a column is a combination of the others. These rows break that.
    Z, unseen = StandardizedRows(test.X, test.outcome, sample.mean, sample.sd), {}
    for j, slopes in sample.spanned(np.setdiff1d(selected, final.columns), final.columns).items():
        residuals = Z.columns(np.r_[j, final.columns]) @ np.r_[1, -slopes]
        if len(differing := np.flatnonzero(np.abs(residuals) > 1e-6)):
            unseen[j] = differing
    fold = replace(fold, rows=held_out.rows[fold.rows], repeat=repeat)
    return fold, len(final.columns), final.fit.converged, unseen


def _unseen_levels(
    record: FitRecord, folds: Sequence[Fold], unseen: Sequence[dict[int, Array]]
) -> Iterator[str]:
    """Say how many held-out rows had a level that their training rows lacked. Warn of many."""
    count = sum(len(np.unique(np.concatenate(list(own.values())))) for own in unseen if own)
    if not count:
        return
    columns = [j for own in unseen for j in own]
    terms = [term.label for term in record.terms if np.isin(term.columns, columns).any()]
    share = count / sum(len(fold.rows) for fold in folds)
    note = (
        f"{share:.1%} of the held-out rows have a level of {listing(terms)} that their training "
        "rows lack, and are predicted without its effect."
    )
    if share > _MANY_UNSEEN:
        note += (
            " So this measures prediction for new levels, such as other clusters, and not for more "
            "rows of these. For that, hold some rows out yourself and use validate(new)."
        )
        warn(note)
    yield note


def _predict(
    family: Family, final: FinalModel, X: Array, outcome: Outcome, time: float | None
) -> Fold:
    params, rows, expected = final.fit.params, np.arange(len(X)), None
    intercepts = first_slope(params, final.columns)
    strata = np.zeros(len(X), int) if outcome.strata is None else outcome.strata
    offset = outcome.shift(np.zeros(len(X)))
    if time is not None:
        subjects = survival.Subjects(pd.RangeIndex(len(X)), final.basis(X), offset, strata)
        expected = survival.risk_by(final, subjects, time)
    signal = (X - final.center) @ params[intercepts:]
    if (thresholds := final.description.thresholds) is not None:  # the mean class, counted from 0
        expected = special.expit((signal + offset)[:, None] - thresholds).sum(axis=1)
    pattern = np.zeros(len(X), np.uint64)
    for j, values in zip([*final.columns.tolist(), -1, -2], [*X.T, offset, strata], strict=True):
        pattern += pd.util.hash_array(pd.util.hash_array(values) + np.uint64(j + 2))
    fold = Fold(rows, outcome, params[0] if intercepts else 0.0, signal, expected, pattern)
    return fold if outcome.absorbed is None else _within_groups(family, fold)


def _within_groups(family: Family, fold: Fold) -> Fold:
    """Fit the rows' own effects, so that the slopes are judged against the effects alone."""
    if not family.solver.least_squares:
        fold = fold.take(np.flatnonzero(informative_rows(fold.outcome)))
    outcome = fold.outcome
    left = (
        len(fold.rows)
        and len(fold.rows) - FixedEffects(np.asarray(outcome.absorbed), outcome.w).rank
    )
    if not left:
        return fold.take(no_columns())

    def fitted(eta: Array) -> Array:
        pairs = zip(family.fixed_effects(eta, outcome), np.asarray(outcome.absorbed).T, strict=True)
        return eta + np.sum([own[codes] for own, codes in pairs], axis=0)

    null, full = (fitted(outcome.shift(signal)) for signal in (0 * fold.signal, fold.signal))
    within, signal = replace(family.solver.with_offset(outcome, null), absorbed=None), full - null
    if family.solver.least_squares:  # make up for the share of the errors that the effects fitted
        scale = np.sqrt(len(signal) / left)
        within, signal = replace(within, y=scale * within.y), scale * signal
    # No two rows are alike now, since each has its own group's effect.
    return replace(
        fold, outcome=within, signal=signal, pattern=fold.pattern + pd.util.hash_array(null)
    )


def _with_rows(folds: list[Fold], notes: list[str]) -> list[Fold]:
    """Leave out the folds that their absorbed effects fit exactly, and add a note."""
    why = "the absorbed effects alone fit them exactly, as they do a single unit's years"
    if not (scored := [fold for fold in folds if len(fold.rows)]):
        raise EstimationError(f"No rows can be scored: {why}. Use fewer folds, or more rows.")
    if len(scored) < len(folds):
        notes.append(f"The rows of {len(folds) - len(scored)} folds are not scored: {why}.")
    return scored


def _with_risks(folds: list[Fold], notes: list[str]) -> list[Fold]:
    """Leave out the rows whose stratum was not among their model's rows, and add a note."""
    known = [np.flatnonzero(~np.isnan(np.asarray(fold.expected))) for fold in folds]
    share = 1 - sum(map(len, known)) / sum(len(fold.rows) for fold in folds)
    if share > 0.5:
        raise ValueError(
            "time= needs each row's baseline hazard, but these strata are held out whole, as "
            "matched sets are. Leave it out, for the concordance and the slope."
        )
    if share:
        notes.append(
            f"Left out {share:.1%} of the predictions: their stratum is so small that it was held "
            "out whole, and had no baseline hazard. Without time=, all are used."
        )
        warn(notes[-1])
    return [fold.take(rows) for fold, rows in zip(folds, known, strict=True) if len(rows)]
