"""What the summary says."""

from itertools import zip_longest

import numpy as np

from prosgpv._messages import listing
from prosgpv.families import FAMILIES
from prosgpv.record.record import Record
from prosgpv.report.render import Grid, Number, Summary, number


def summarize(record: Record, alpha: float) -> Summary:
    """Build the header, the screening table, the selected model and the notes."""
    tables = [_header(record), _screening(record), _model(record, alpha)]
    return Summary([table for table in tables if table is not None], _notes(record))


def _header(record: Record) -> Grid:
    family, method = FAMILIES[record.family], record.method
    left = [("Outcome:", record.outcome_name)]
    if record.event is not None:
        left.append(("Event:", record.event))
    if method.inference == "split":
        left.append(
            ("Rows used (select + fit):", f"{record.selection_nobs:,} + {record.final.nobs:,}")
        )
    else:
        left.append(("Rows used:", number(record.final.nobs, form=",")))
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
    ]
    right.append(("Covariance:", record.final.fit.cov_type))
    labels = {"weights": "Weights:", "offset": "Offset:", "groups": "Clusters:"}
    right += [(labels[role], name) for role, name in record.roles.items()]
    if not record.converged:
        right.append(("Converged:", "NO"))
    body = [(*a, *b) for a, b in zip_longest(left, right, fillvalue=("", ""))]
    return Grid(f"ProSGPV: {family.title}", (), body)


def _rule(option: str | float) -> str:
    return option if isinstance(option, str) else "fixed"


def _statistic(key: str, value: float) -> str:
    if key in ("rsquared", "rsquared_adj", "concordance"):
        return number(value, form=".4f")
    if key in ("sigma", "dispersion"):
        return number(value)
    return number(value, form=",.0f" if key == "nevents" else ".1f" if abs(value) < 1e12 else ".6e")


def _screening(record: Record) -> Grid | None:
    table, body = record.screening_table(), []
    for column, row in zip(record.screening.candidates, table.itertuples(), strict=True):
        values = row.estimate, row.lower, row.upper
        plain = record.method.standardize and max(map(abs, values)) < 1e4 and row.std_err > 1e-3
        cells = [number(value, 4, ".4f" if plain else "") for value in values]
        body.append([row.Index, *cells, _probability(row.sgpv, 0), _verdict(column, record)])
    if not body:
        return None
    scale = "standardized" if record.method.standardize else "original"
    head = ["", "estimate", *_ends(record.method.alpha), "SGPV", "verdict"]
    return Grid(f"Screening of the candidates ({scale} scale)", head, body)


def _verdict(column: int, record: Record) -> str:
    if column in record.kept:
        return "kept (forced)"
    if column not in record.final.columns:
        return (
            "refined out" if column in record.passed and column not in record.refined else "dropped"
        )
    if column not in record.refined:
        return "with its term"
    return "selected" if column in record.passed else "refined in"


def _model(record: Record, alpha: float) -> Grid | None:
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
            row += [number(t, form=".2f" if abs(t) < 1e4 else ".0e"), _probability(p)]
            row += [number(end, shown) for end in ends[k]]
        elif family.has_intercept and k == 0:
            row += [_probability(p), "", "", ""]
        else:
            with np.errstate(over="ignore"):
                ratios = np.exp([coef, *ends[k]])
            row += [_probability(p), *(number(ratio, _digits(1, se)) for ratio in ratios)]
        body.append(row)
    if not body:
        return None
    letter = "t" if np.isfinite(record.final.fit.df) else "z"
    tests = [f"P>|{letter}|", family.ratio] if family.ratio else [letter, f"P>|{letter}|"]
    return Grid(
        "Selected model (original scale)", ["", "coef", "std err", *tests, *_ends(alpha)], body
    )


def _digits(size: float, std_err: float) -> int:
    """Return enough significant digits to tell an interval's ends apart, within reason."""
    if not (size > 0 and std_err > 0):
        return 5
    return int(np.clip(np.ceil(np.log10(size / std_err)) + 1, 5, 8))


def _ends(alpha: float) -> list[str]:
    return [f"[{alpha / 2:.4g}", f"{1 - alpha / 2:.6g}]"]


def _probability(value: float, exactly: float | None = None) -> str:
    if value == exactly or not value < 0.001:
        return number(value, form=".3f")
    shown = Number("<0.001")
    shown.value = float(value)
    return shown


def _notes(record: Record) -> list[str]:
    family, method, notes = FAMILIES[record.family], record.method, []
    if not record.selected:
        notes.append("No variable was selected, so the selected model is the null model.")
    if method.refine:
        added = record.names_of(np.setdiff1d(record.refined, record.passed))
        removed = record.names_of(np.setdiff1d(record.passed, record.refined))
        notes.append(
            f"Refinement added {listing(added, 20) or 'nothing'} and removed "
            f"{listing(removed, 20) or 'nothing'}."
        )
    if brought := record.names_of(np.setdiff1d(record.final.columns, record.refined)):
        notes.append(f"Brought in by select='terms': {listing(brought, 20)}.")
    if family.ratio and record.selected:
        notes.append(
            f"The last two columns bound the {family.ratio}, for one unit of the variable."
        )
    if method.cov_type.startswith("HC") and record.final.fit.cov_type == "HC0" != method.cov_type:
        notes.append(f"Outside linear models {method.cov_type} is HC0, as in statsmodels.")
    if method.inference == "split":
        notes.append(
            "The model was selected on one half of the rows and fitted on the other, so its "
            "intervals and p-values remain valid after selection."
        )
    elif record.selected:
        notes.append(
            "The selected model's intervals and p-values take the selection as given, so they "
            "overstate weak effects. inference='split' allows for it."
        )
    return [*notes, *record.notes, *(f"Warning: {caution}" for caution in record.cautions)]
