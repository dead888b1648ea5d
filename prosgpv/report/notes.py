"""The notes under a summary: how to read its tables, and then the fit's warnings."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from prosgpv._messages import listing, quoted
from prosgpv._types import Array
from prosgpv.families.parts import SIGMA
from prosgpv.inference.selective.lines import is_too_wide
from prosgpv.record.made_up_rows import variables_in
from prosgpv.record.record import FitRecord
from prosgpv.record.terms import SelectedTerm
from prosgpv.report.adjustment import notes_on_adjustment
from prosgpv.report.footnote import faults_in_words
from prosgpv.variance.wald import wald

_MOST_FACTORS = 10  # that get a note of their own about merged levels
_MUCH_WIDER = 1.25  # a selective interval's standard error over the usual one, if worth a note
# A corrected p-value is worth a note if it is over the first, and this many times the plain one.
_SMALLEST_SHOWN, _MUCH_LARGER = 0.001, 5


def notes_for(record: FitRecord, hidden: int) -> list[str]:
    """Return the notes. `hidden` candidates, or controls, are not shown in their table."""
    family, method = record.fitted_family, record.method
    first = _selection if record.adjustment is None else notes_on_adjustment
    notes = list(first(record, hidden))
    if family.ratio and record.selected:
        notes.append(
            f"Each {family.ratio} is for an increase of 1 in its column. The last two columns of "
            "the table are its confidence interval."
        )
    notes += [
        text + " po_test() tests that." * bool(record.selected) for text in _direction(record)
    ]
    if record.final.has_threshold_errors and record.adjustment is None:
        as_given = ", and takes the selection as given" * (method.inference == "selective")
        notes.append(f"A threshold's interval is on the scale of its coef{as_given}.")
    notes += [*_odds_that_vary(record), *_conditional(record)]
    if record.competing:
        notes.append(
            f"The statuses that compete with the event are {listing(record.competing, 10)}."
        )
    notes += _splines(record)
    fit = record.final.fit
    if method.variance.is_robust and fit.is_robust and fit.cov_type != method.cov_type:
        notes.append(
            f"The standard errors are {fit.cov_type}: as in statsmodels, {method.cov_type} differs "
            "from it only in linear models."
        )
    # A spline's row in the summary has the corrected test already.
    plain_terms = [term for term in record.reported_terms if not record.has_basis(term)]
    notes += [
        *_degrees_of_freedom(record),
        *_cut_terms(record),
        *_inference(record),
        *(f"{text} Report those of term_tests()." for text in _small_sandwich(record, plain_terms)),
    ]
    return [*notes, *record.notes, *(f"Warning: {caution.text}" for caution in record.cautions)]


def _splines(record: FitRecord) -> Iterator[str]:
    """Say why a spline's columns have no tests or ratios, and where its effect is shown."""
    parts = (part for column in record.reported for part in record.product_of(column))
    curves = tuple(part for part in parts if record.recipe.factors[part[0]].width > 1)
    if curves:
        calls = [f"plot_effect({name!r})" for name in variables_in(record.recipe, curves)[:3]]
        as_given = ", taking the selection as given" * (record.final.truncation is not None)
        yield (
            "A spline's coefficients mean nothing one at a time, so its first row is a Wald test "
            f"of them all{as_given}. For its curve, see {' and '.join(calls) or 'plot_effect()'}; "
            "for one number, table()."
        )
    products = [
        record.product_of(t.columns[0]) for t in record.reported_terms if record.has_basis(t)
    ]
    if crossed := tuple(part for product in products if len(product) > 1 for part in product):
        yield (
            f"The interaction of {listing(variables_in(record.recipe, crossed))} holds a spline. "
            "A main effect, or its test, is then for where the other's columns are zero: for bs(), "
            "at its smallest value. table() says where. Report effect() instead."
        )


def _selection(record: FitRecord, hidden: int) -> list[str]:
    """Say how to read the screening, and what changed after it."""
    method, notes = record.method, []
    if not record.selected:
        notes.append("No variable was selected, so the selected model is the null model.")
    if record.joint is not None and len(record.screening.candidates):
        notes.append(
            "A term's screening estimate is the z score of its Wald test, times a standard error. "
            "It measures the evidence for the term. For the size and direction of effects, read "
            "the selected model."
        )
    if hidden:
        notes.append(
            f"On a screen, the screening table leaves out the {hidden:,} candidates that are "
            "furthest from being selected. `screening` has them all."
        )
    if method.refine:
        added = _names(record, record.refined, record.passed)
        removed = _names(record, record.passed, record.refined)
        notes.append(
            f"Refinement added {listing(added, 20) or 'nothing'} and removed "
            f"{listing(removed, 20) or 'nothing'}."
        )
    if brought := _names(record, record.final.columns, record.refined):
        why = {
            "terms": "by select='terms', to complete a selected term or as part of an interaction",
            "joint": "by select='joint', as part of a selected interaction",
            "columns": "unscreened, because the half of the rows used to select lacked a level",
        }
        notes.append(f"Brought in {why[method.select]}: {listing(brought, 20)}.")
    return notes


def notes_on_estimates(record: FitRecord) -> list[str]:
    """Return the notes that must go with any table or plot of the estimates.

    They may be published as they are, so they name no code.
    """
    return [
        *faults_in_words(record),
        *_small_sandwich(record, record.reported_terms),
        *_direction(record),
        *_odds_that_vary(record),
        *_conditional(record),
    ]


def _conditional(record: FitRecord) -> Iterator[str]:
    """Say what a mixed model's ratios compare."""
    if record.random and record.selected and (ratio := record.fitted_family.ratio):
        yield (
            f"Each {ratio} is conditional on the group: it compares rows that have the same random "
            f"intercept of {record.random[0].label!r}."
            + " The population's odds ratio is nearer 1."
            * record.fitted_family.kind.two_classes
        )


def _direction(record: FitRecord) -> Iterator[str]:
    """Say which way an ordinal model's odds ratios point."""
    if record.classes:
        yield (
            f"The classes rise from {record.classes[0]!r} to {record.classes[-1]!r}. An odds ratio "
            "above 1 makes the higher ones more likely, and is taken to be the same at every "
            "threshold."
        )


def _odds_that_vary(record: FitRecord) -> Iterator[str]:
    if names := [term.name for term in record.reported_terms if term.odds_vary]:
        yield (
            f"The odds are not proportional for {listing(names)}: the odds ratios differ between "
            "the thresholds, and those shown are a kind of average."
        )


def _degrees_of_freedom(record: FitRecord) -> Iterator[str]:
    """Give the degrees of freedom of errors that have their own."""
    final = record.final
    if final.dfs is not None and len(own := final.df()):
        if len(record.reported):  # else there is only the intercept's
            own = own[final.fit.positions(final.columns, record.reported)]
        span = " to ".join(dict.fromkeys(f"{df:.1f}" for df in (own.min(), own.max())))
        yield f"Intervals and p-values use Satterthwaite's degrees of freedom: {span}."
    elif record.method.variance.has_own_df and final.fit.is_robust and np.isfinite(final.fit.df):
        yield f"Intervals and p-values use Student's t on {final.fit.df:,.0f} degrees of freedom."


def _small_sandwich(record: FitRecord, terms: list[SelectedTerm]) -> Iterator[str]:
    """Name the terms whose robust errors give much stronger evidence than their corrected test."""
    final, overstated = record.final, {}
    if final.truncation is not None or record.method.variance.has_own_df:  # they have a correction
        return
    for term in terms:
        if term.robust_test is None:
            continue
        corrected = np.nan_to_num(term.robust_test.pvalue, nan=1.0)  # NaN if there is no test
        if corrected > _SMALLEST_SHOWN:
            at = final.fit.positions(final.columns, term.columns)
            statistic = wald(final.fit.params[at], final.fit.cov[np.ix_(at, at)])
            plain = special.chdtrc(len(at), statistic)
            if plain < 0.05 and corrected > _MUCH_LARGER * plain:
                found = "no test is possible"
                if not np.isnan(term.robust_test.pvalue):
                    found = f"p = {corrected:.2g}"
                overstated[term.name] = f"{found} for {quoted(term.name)}"
    if overstated:
        yield (
            f"The robust errors of {listing(list(overstated))} rest on few rows, events or "
            "clusters, so these intervals and p-values overstate the evidence. With a small-sample "
            f"correction, {', '.join(list(overstated.values())[:10])}."
        )


def _names(record: FitRecord, columns: Array, without: Array) -> list[str]:
    """Name the columns, or terms, that one set has and another lacks."""
    known = set(record.unit_names(without))
    return [name for name in dict.fromkeys(record.unit_names(columns)) if name not in known]


def _cut_terms(record: FitRecord) -> Iterator[str]:
    """Say which levels were merged with a reference, and which other terms lost columns."""
    merged = [(term, record.reference_levels(term)) for term in record.reported_terms]
    merged = [(term, levels) for term, levels in merged if len(levels) > 1]
    for term, levels in merged[:_MOST_FACTORS]:
        names = [(term.levels or [])[k] for k in levels]
        yield (
            f"The selected levels of {term.name!r} are compared with {listing(names, 20)} taken "
            "together."
        )
    if more := [term.name for term, _ in merged[_MOST_FACTORS:]]:
        yield (
            f"Levels are merged with the reference in more factors: {listing(more, 20)}. "
            "`table()` shows which."
        )
    if record.joint is not None:
        return
    cut = [term for term in record.reported_terms if term.is_cut]
    if any(term.levels for term in cut):
        yield (
            "Which levels are selected depends on the reference level. select='joint' screens "
            "each factor whole."
        )
    if others := [f"{t.name} ({len(t.columns)} of {t.width})" for t in cut if not t.levels]:
        yield (
            f"Only some columns of these terms are selected: {', '.join(others)}. What is left of "
            "a spline, contrast or interaction depends on how it is coded. select='joint' screens "
            "each term whole."
        )


def _inference(record: FitRecord) -> Iterator[str]:
    """Say how the intervals were pooled, and whether they allow for the selection."""
    final, linear = record.final, record.fitted_family.scale is SIGMA
    if final.copies:
        yield (
            f"One model was selected over {len(final.copies)} imputed copies, and pooled by "
            "Rubin's rules; `fmi` has the fractions of missing information. The likelihood, AIC "
            "and BIC cannot be pooled."
        )
    if record.method.inference == "split":
        yield (
            "The model was selected on one half of the rows and fitted on the other, so its "
            "intervals and p-values remain valid after selection."
        )
    elif final.truncation is not None and record.selected:
        yield (
            "The selected model's intervals and p-values (sel. p) are selective: they allow for "
            f"the whole selection{'' if linear else ', by a normal approximation'}. The "
            "coefficients, their standard errors and the ratio of the two are the usual ones."
        )
        if len(record.kept):
            yield (
                "Each interval is for a coefficient of the selected model, so it does not allow "
                "for confounding by a dropped variable. For the effect of a kept term, use "
                "treatment=."
            )
        wider = np.flatnonzero(final.truncation.std_err > _MUCH_WIDER * final.std_err)
        if len(wider):
            yield (
                f"The intervals of {listing([record.coefficient_names[k] for k in wider], 8)} are "
                "also wider because the standard error shown seems too small: the outcome varies "
                "more than the model assumes, or the estimate depends on a few rows or clusters."
            )
    elif record.selected and record.usable > len(record.kept) and record.adjustment is None:
        remedy = next((f" inference={o!r} corrects for this." for o in _remedies(record)), "")
        yield (
            "The selected model's intervals and p-values take the selection as given, as if these "
            f"variables had been chosen in advance, so they overstate weak effects.{remedy}"
        )


def _remedies(record: FitRecord) -> Iterator[str]:
    """Yield the values of `inference` that this fit could have had, the better first."""
    family, method, absorbs = record.fitted_family, record.method, bool(record.sides.absorbed)
    if record.final.copies:
        return
    is_refused = is_too_wide(family, record.usable, record.final.nobs) or method.criterion == "cv"
    is_refused = is_refused or bool(family.why_not_selective or (absorbs and family.ratio))
    if not (is_refused or "selective" in method.variance.refuses):
        yield "selective"
    if not (absorbs or "split" in method.variance.refuses):
        yield "split"
