"""The summary's three tables: the header, the screening and the selected model.

With a treatment they are the header, the treatment's effect and the controls. A mixed model has a
further table, of its variances.

`notes` writes what stands under them, and `render` lays them out.
"""

from collections.abc import Iterator
from itertools import zip_longest

import numpy as np

from prosgpv.design.formula.expression import label_of
from prosgpv.families import Family
from prosgpv.families.base import first_slope
from prosgpv.families.mixed import LinearMixed
from prosgpv.inference.final import FinalModel
from prosgpv.options import ABSORB
from prosgpv.record.adjustment import Adjustment
from prosgpv.record.record import FitRecord
from prosgpv.record.term_tests import term_test
from prosgpv.record.terms import SelectedTerm
from prosgpv.report.adjustment import why_chosen
from prosgpv.report.notes import notes_for
from prosgpv.report.plots import strongest_first
from prosgpv.report.random import groups_in_header, variances_table
from prosgpv.report.render import COLUMNS, Grid, Summary, number, probability
from prosgpv.variance.clustered import SECOND_WAY

_MOST_SCREENED = 50  # rows of the screening table that a screen shows
_LABELS = {"rsquared": "R-squared", "rsquared_adj": "Adj. R-squared", "sigma": "Residual SD"}
_LABELS |= {"rsquared_within": "Within R-squared", "icc": "ICC"}
_LABELS |= {"llf": "Log-likelihood", "aic": "AIC", "bic": "BIC"}
_LABELS |= {"nevents": "Events", "ncompeting": "Competing events"}
_FORMS = dict.fromkeys(("rsquared", "rsquared_adj", "rsquared_within", "concordance", "icc"), ".4f")
_FORMS |= {"sigma": "", "dispersion": "", "theta": "", "nevents": ",.0f", "ncompeting": ",.0f"}


def summarize(record: FitRecord, alpha: float) -> Summary:
    """Build the header, the screening table, the selected model and the notes."""
    if record.adjustment is None:
        found = [_header(record), _screening(record), _model(record, alpha)]
    else:
        found = [_header(record), *_effect_and_controls(record, record.adjustment, alpha)]
    tables = [table for table in (*found, variances_table(record)) if table is not None]
    hidden = sum(len(table.body) - len(table.shown or table.body) for table in tables)
    return Summary(tables, notes_for(record, hidden))


def _header(record: FitRecord) -> Grid:
    pairs = zip_longest(_data_and_selection(record), _fit_and_options(record), fillvalue=("", ""))
    body = [(*left, *right) for left, right in pairs]
    return Grid(f"ProSGPV: {record.fitted_family.title}", (), body)


def _data_and_selection(record: FitRecord) -> list[tuple[str, str]]:
    """Return the labels and values on the header's left."""
    method, nobs = record.method, record.final.nobs
    is_split = method.inference == "split"
    lines = [("Outcome:", record.outcome_name)]
    if record.event is not None:
        lines.append(("Event:", record.event))

    # An observation is a row, unless rows are counts of trials or intervals of follow-up.
    # The cells of a frequency table are shared by the halves of a split.
    unit = "Rows used"
    if record.nrows != record.selection_nobs + (nobs if is_split else 0):
        unit = "Trials" if record.outcome_name.startswith("cbind") else "Cells"
        unit = "Subjects" if "subject" in record.roles else unit
        unit = "In groups with a count" if record.sides.absorbed else unit
        lines.append(("Rows used:", number(record.nrows, form=",")))
    if is_split:
        lines.append((f"{unit} (select + fit):", f"{record.selection_nobs:,} + {nobs:,}"))
    else:
        lines.append((f"{unit}:", number(nobs, form=",")))
    left_out = "Outside or dropped:" if "domain" in record.roles else "Rows dropped:"
    lines.append((left_out, number(record.dropped, form=",")))

    if record.adjustment is not None:
        offered = record.usable - len(record.reported)
        lines.append(("Treatment:", ", ".join(term.name for term in record.reported_terms)))
        used = len(record.selected) - len(record.reported)
        return [*lines, ("Controls:", f"{used:,} of {offered:,} columns")]
    counts = record.usable, len(record.screening.candidates), len(record.selected)
    lines.append((COLUMNS, "{:,} -> {:,} candidates -> {:,} selected".format(*counts)))
    if record.lambda_ is not None:
        lines.append((f"Lambda ({_rule(method.criterion)}):", number(record.lambda_, 4)))
    elif method.stage == 1:
        lines.append(("Lambda:", "none (one stage)"))
    elif method.screen == "sis":
        lines.append(("Lambda:", "none (SIS)"))
    else:
        lines.append(("Lambda:", "none (all kept)"))
    bound = number(record.screening.null_bound, 4) or "none"
    lines.append((f"Null bound ({_rule(method.null_bound)}):", bound))
    return lines


def _fit_and_options(record: FitRecord) -> list[tuple[str, str]]:
    """Return the labels and values on the header's right."""
    statistics = record.final.description.statistics
    family = record.fitted_family
    keys = ("rsquared_within", *family.headline)
    lines = [_statistic(key, statistics[key], family) for key in keys if key in statistics]
    lines.append(("Covariance:", record.final.fit.cov_type))
    for label, factors in (("Offset:", record.sides.offsets), ("Strata:", record.sides.strata)):
        if factors:
            lines.append((label, ", ".join(label_of(f.source) for f in factors)))
    for k, factor in enumerate(record.sides.absorbed):
        lines.append(
            ("and:" if k else "Absorbed:", f"{factor.source} ({len(factor.levels or ()):,})")
        )
    lines += groups_in_header(record)
    roles = {role: name for role, name in record.roles.items() if not role.startswith(ABSORB)}
    fit = record.final.fit
    if SECOND_WAY in roles:
        roles["groups"] += f", {roles.pop(SECOND_WAY)}"
    elif fit.clusters and "groups" in roles:
        half = " fitted" if record.method.inference == "split" else ""
        roles["groups"] += f" ({fit.clusters:,}{half})"
    titles = {role: role.capitalize() for role in roles} | {"fpc": "FPC"}
    titles["groups"] = "PSUs" if record.method.variance.is_design_based else "Clusters"
    lines += [(f"{titles[role]}:", name) for role, name in roles.items() if role != "offset"]
    if record.final.copies:
        lines.append(("Imputed copies:", number(len(record.final.copies), form=",")))
    if not record.converged:
        lines.append(("Converged:", "NO"))
    return lines


def _rule(option: str | float) -> str:
    return option if isinstance(option, str) else "fixed"


def _statistic(key: str, value: float, family: Family) -> tuple[str, str]:
    label = _LABELS.get(key, key.replace("_", " ").capitalize())
    if key == "llf" and family.kind.is_survival:
        label = "Log pseudo-lik." if family.pseudo_likelihood else "Log partial lik."
    if isinstance(family, LinearMixed):
        label = {"llf": "REML log-lik.", "aic": "AIC (ML)", "bic": "BIC (ML)"}.get(key, label)
    form = _FORMS.get(key, ".1f" if abs(value) < 1e12 else ".6e")
    return f"{label}:", number(value, form=form)


def _screening(record: FitRecord) -> Grid | None:
    table, body = record.screening_with_verdicts(), []
    for row in table.itertuples():
        values = row.estimate, row.lower, row.upper
        # Four decimal places suit the standardized scale, unless the numbers are huge or tiny.
        plain = record.method.standardize and max(map(abs, values)) < 1e4 and row.std_err > 1e-3
        cells = [number(value, 4, ".4f" if plain else "") for value in values]
        body.append([row.Index, *cells, probability(row.sgpv, 0), row.verdict])
    if not body:
        return None
    scale = "standardized" if record.method.standardize else "original"
    head = ["", "estimate", *_ends(record.method.alpha), "SGPV", "verdict"]
    title = f"Screening of the candidates ({scale} scale)"
    if record.joint is not None:
        title = "Screening of the candidate terms (strength of evidence, not effect sizes)"
    grid = Grid(title, head, body)
    grid.chosen = table["selected"].tolist()
    if len(body) > _MOST_SCREENED:
        grid.shown = sorted(strongest_first(table)[:_MOST_SCREENED].tolist())
    return grid


def _model(record: FitRecord, alpha: float) -> Grid | None:
    final = record.final
    numbers = _coefficients(final, record.fitted_family, alpha)
    body = [[name, *numbers[0]] for name in record.intercept]
    for term in record.terms:
        own = [numbers[k] for k in final.fit.positions(final.columns, term.columns)]
        names = record.names_of(term.columns)
        if record.has_basis(term):
            body.append(_test_row(record, term))
            own = list(map(_of_a_basis, own))
        body += [[name, *row] for name, row in zip(names, own, strict=True)]
    body += _thresholds(record, alpha)
    if not body:
        return None
    title = "Selected model (original scale)"
    if record.final.truncation is not None:
        title += ", with selective intervals"
    return Grid(title, _coefficients_head(record, alpha), body)


def _of_a_basis(numbers: list[str]) -> list[str]:
    """Keep only a basis column's coefficient and error, which are needed to reproduce the curve."""
    return [*numbers[:2], *[""] * 4]


def _test_row(record: FitRecord, term: SelectedTerm) -> list[str]:
    """Return the row that tests all of a spline's columns."""
    cells, pvalue = [""] * 6, term_test(record.final, term)[1]
    cells[2 if record.fitted_family.ratio else 3] = probability(pvalue)
    words = "no test" if np.isnan(pvalue) else f"test on {len(term.columns)} df"
    return [f"{term.label}: {words}", *cells]


def _thresholds(record: FitRecord, alpha: float) -> Iterator[list[str]]:
    """Yield an ordinal model's thresholds. They have no test and no ratio."""
    errors = np.full((len(record.thresholds), 3), np.nan)
    if record.final.has_threshold_errors:
        errors = record.threshold_errors(alpha).to_numpy()
    for (name, value), (se, *ends) in zip(record.thresholds.items(), errors, strict=True):
        yield [f"threshold {name}", number(value), number(se, 4), "", "", *map(number, ends)]


def _effect_and_controls(record: FitRecord, found: Adjustment, alpha: float) -> Iterator[Grid]:
    """Yield the treatment's coefficients, and then the controls with no coefficients."""
    family, final, crude, body = record.fitted_family, record.final, found.unadjusted, []
    both = [(model, _coefficients(model, family, alpha)) for model in (final, crude)]
    for term in record.reported_terms:
        if has_basis := record.has_basis(term):
            body.append(_test_row(record, term))
        for j in term.columns[:, None]:
            adjusted, unadjusted = (rows[m.fit.positions(m.columns, j)[0]] for m, rows in both)
            if has_basis:
                body.append([*record.names_of(j), *_of_a_basis(adjusted)])
            else:
                body += [[*record.names_of(j), *adjusted], ["  unadjusted", *unadjusted]]
    title = "Effect of the treatment, adjusted for the controls (original scale)"
    yield Grid(title, _coefficients_head(record, alpha), body)
    if found.controls:
        reasons = [
            [name, why] for name, why in zip(found.controls, why_chosen(record), strict=True)
        ]
        controls = Grid("Controls", ["", "why it is there"], reasons)
        controls.shown = range(min(len(reasons), _MOST_SCREENED))
        yield controls


def _coefficients(model: FinalModel, family: Family, alpha: float) -> list[list[str]]:
    """Return the numbers of each coefficient's row."""
    ends, rows = model.intervals(alpha), []
    columns = model.params, model.std_err, model.params / model.std_err, model.pvalues()
    for k, (coef, se, t, p) in enumerate(zip(*columns, strict=True)):
        shown = _digits(abs(coef), se)
        row: list[str] = [number(coef, shown), number(se, 4)]
        if family.ratio is None:
            row += [number(t, form=".2f" if abs(t) < 1e4 else ".0e"), probability(p)]
            row += [number(end, shown) for end in ends[k]]
        elif k < first_slope(model.fit.params, model.columns):  # exp(intercept) is not a ratio
            row += [probability(p), "", "", ""]
        else:
            with np.errstate(over="ignore"):
                ratios = np.exp([coef, *ends[k]])
            row += [probability(p), *(number(ratio, _digits(1, se)) for ratio in ratios)]
        rows.append(row)
    return rows


def _coefficients_head(record: FitRecord, alpha: float) -> list[str]:
    final, ratio = record.final, record.fitted_family.ratio
    letter = "t" if np.isfinite(final.fit.df) else "z"
    pvalue = f"P>|{letter}|" if final.truncation is None else "sel. p"
    return ["", "coef", "std err", *([pvalue, ratio] if ratio else [letter, pvalue]), *_ends(alpha)]


def _digits(size: float, std_err: float) -> int:
    """Return enough significant digits, from 5 to 8, to tell an interval's ends apart."""
    if not (size > 0 and std_err > 0):
        return 5
    return int(np.clip(np.ceil(np.log10(size / std_err)) + 1, 5, 8))


def _ends(alpha: float) -> list[str]:
    return [f"[{alpha / 2:.4g}", f"{1 - alpha / 2:.6g}]"]
