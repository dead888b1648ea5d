"""What the summary says."""

from itertools import zip_longest

import numpy as np

from prosgpv.design.formula.expression import label_of
from prosgpv.families import FAMILIES
from prosgpv.record.record import FitRecord
from prosgpv.report.notes import notes_for
from prosgpv.report.plots import strongest_first
from prosgpv.report.render import Grid, Summary, number, probability

_MOST_SCREENED = 50


def summarize(record: FitRecord, alpha: float) -> Summary:
    """Build the header, the screening table, the selected model and the notes."""
    tables = [_header(record), screening := _screening(record), _model(record, alpha)]
    hidden = len(screening.body) - len(screening.shown) if screening and screening.shown else 0
    return Summary([table for table in tables if table is not None], notes_for(record, hidden))


def _header(record: FitRecord) -> Grid:
    family, method = FAMILIES[record.family], record.method
    left = [("Outcome:", record.outcome_name)]
    if record.event is not None:
        left.append(("Event:", record.event))
    unit = "Subjects" if "subject" in record.roles else "Trials"
    if record.nrows != record.selection_nobs + record.final.nobs * (method.inference == "split"):
        left.append(("Rows used:", number(record.nrows, form=",")))
    else:
        unit = "Rows used"
    if method.inference == "split":
        left.append(
            (f"{unit} (select + fit):", f"{record.selection_nobs:,} + {record.final.nobs:,}")
        )
    else:
        left.append((f"{unit}:", number(record.final.nobs, form=",")))
    left.append(("Rows dropped:", number(record.dropped, form=",")))
    counts = record.usable, len(record.screening.candidates), len(record.selected)
    left.append(("Columns:", "{:,} -> {:,} candidates -> {:,} selected".format(*counts)))
    if record.lambda_ is None:
        why = "one stage" if method.stage == 1 else "SIS" if method.screen == "sis" else "all kept"
        left.append(("Lambda:", f"none ({why})"))
    else:
        left.append((f"Lambda ({_rule(method.criterion)}):", number(record.lambda_, 4)))
    left.append(
        (
            f"Null bound ({_rule(method.null_bound)}):",
            number(record.screening.null_bound, 4) or "none",
        )
    )

    right = [
        (f"{label}:", _statistic(key, record.final.description.statistics[key]))
        for key, label in family.headline.items()
        if key in record.final.description.statistics
    ]
    right.append(("Covariance:", record.final.fit.cov_type))
    labels = {"weights": "Weights:", "groups": "Clusters:"}
    labels |= {"exposure": "Exposure:", "subject": "Subject:"}
    for role, factors in (("offset", record.sides.offsets), ("strata", record.sides.strata)):
        if factors:
            right.append((f"{role.capitalize()}:", ", ".join(label_of(f.source) for f in factors)))
    right += [(labels[role], name) for role, name in record.roles.items() if role != "offset"]
    if record.final.copies:
        right.append(("Imputed copies:", number(len(record.final.copies), form=",")))
    if not record.converged:
        right.append(("Converged:", "NO"))
    body = [(*a, *b) for a, b in zip_longest(left, right, fillvalue=("", ""))]
    return Grid(f"ProSGPV: {family.title}", (), body)


def _rule(option: str | float) -> str:
    return option if isinstance(option, str) else "fixed"


def _statistic(key: str, value: float) -> str:
    if key in ("rsquared", "rsquared_adj", "concordance"):
        return number(value, form=".4f")
    if key in ("sigma", "dispersion", "theta"):
        return number(value)
    return number(value, form=",.0f" if key == "nevents" else ".1f" if abs(value) < 1e12 else ".6e")


def _screening(record: FitRecord) -> Grid | None:
    table, body = record.screening_table(), []
    for column, row in zip(record.screening.heads, table.itertuples(), strict=True):
        values = row.estimate, row.lower, row.upper
        plain = record.method.standardize and max(map(abs, values)) < 1e4 and row.std_err > 1e-3
        cells = [number(value, 4, ".4f" if plain else "") for value in values]
        body.append(
            [row.Index, *cells, probability(row.sgpv, 0), _verdict(column, row.selected, record)]
        )
    if not body:
        return None
    scale = "standardized" if record.method.standardize else "original"
    head = ["", "estimate", *_ends(record.method.alpha), "SGPV", "verdict"]
    title = f"Screening of the candidates ({scale} scale)"
    if record.joint is not None:
        title = "Screening of the candidate terms (strength of evidence, not effect sizes)"
    grid = Grid(title, head, body)
    if len(body) > _MOST_SCREENED:
        grid.shown = sorted(strongest_first(table)[:_MOST_SCREENED].tolist())
    return grid


def _verdict(column: int, selected: bool, record: FitRecord) -> str:
    if column in record.kept:
        return "kept (forced)"
    if not selected:
        return (
            "refined out" if column in record.passed and column not in record.refined else "dropped"
        )
    if column not in record.refined:
        return "with its term" if record.joint is None else "contained"
    return "selected" if column in record.passed else "refined in"


def _model(record: FitRecord, alpha: float) -> Grid | None:
    family = FAMILIES[record.family]
    final, body = record.final, []
    ends = final.intervals(alpha)
    columns = final.params, final.std_err, final.params / final.std_err, final.pvalues()
    for k, (name, coef, se, t, p) in enumerate(
        zip(record.coefficient_names, *columns, strict=True)
    ):
        shown = _digits(abs(coef), se)
        row = [name, number(coef, shown), number(se, 4)]
        if family.ratio is None:
            row += [number(t, form=".2f" if abs(t) < 1e4 else ".0e"), probability(p)]
            row += [number(end, shown) for end in ends[k]]
        elif family.has_intercept and k == 0:
            row += [probability(p), "", "", ""]
        else:
            with np.errstate(over="ignore"):
                ratios = np.exp([coef, *ends[k]])
            row += [probability(p), *(number(ratio, _digits(1, se)) for ratio in ratios)]
        body.append(row)
    if not body:
        return None
    letter = "t" if np.isfinite(record.final.fit.df) else "z"
    tests = [f"P>|{letter}|", family.ratio] if family.ratio else [letter, f"P>|{letter}|"]
    selective = ", with selective intervals" * (final.truncation is not None)
    return Grid(
        f"Selected model (original scale){selective}",
        ["", "coef", "std err", *tests, *_ends(alpha)],
        body,
    )


def _digits(size: float, std_err: float) -> int:
    """Return enough significant digits to tell an interval's ends apart, within reason."""
    if not (size > 0 and std_err > 0):
        return 5
    return int(np.clip(np.ceil(np.log10(size / std_err)) + 1, 5, 8))


def _ends(alpha: float) -> list[str]:
    return [f"[{alpha / 2:.4g}", f"{1 - alpha / 2:.6g}]"]
