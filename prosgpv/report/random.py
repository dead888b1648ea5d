"""A mixed model's random part, as the summary and the footnotes show it."""

import numpy as np

from prosgpv.record.random import RESIDUAL
from prosgpv.record.record import FitRecord
from prosgpv.report.labels import Labels
from prosgpv.report.render import Grid, number


def variances_table(record: FitRecord) -> Grid | None:
    """Return each effect's variance, and its correlations with the earlier ones of its term."""
    if not record.random:
        return None
    description, body = record.final.description, []
    for term, cov in zip(record.random, description.random_cov, strict=True):
        sd = np.sqrt(np.diag(cov))
        with np.errstate(invalid="ignore"):  # a variance of zero has no correlations
            correlations = cov / np.outer(sd, sd)
        for k, name in enumerate(term.names):
            earlier = [number(value, form=".2f") for value in correlations[k, :k]]
            body.append([f"{term.label}: {name}", number(cov[k, k]), number(sd[k]), *earlier])
    if (scale := description.statistics.get("scale")) is not None:
        body.append([RESIDUAL, number(scale), number(np.sqrt(scale))])
    width = max(map(len, body))
    head = ["", "variance", "SD", "correlation", *[""] * width][:width]
    return Grid("Random effects", head, [row + [""] * (width - len(row)) for row in body])


def groups_in_header(record: FitRecord) -> list[tuple[str, str]]:
    """Return a line for each grouping, from the outermost, with its number of groups."""
    groupings = dict.fromkeys(f"{term.label} ({term.count:,})" for term in record.random[::-1])
    return [("and:" if k else "Groups:", text) for k, text in enumerate(groupings)]


def random_terms_in_words(record: FitRecord, labels: Labels) -> str:
    """Return a footnote that names the random effects, or nothing if there are none."""
    parts = []
    for term in record.random[::-1]:
        slopes = map(labels.first, term.names[term.has_intercept :])
        groups = labels.within(term.label, labels.given)
        effects = ["intercept"] * term.has_intercept + [f"slope of {name}" for name in slopes]
        parts.append(f"a random {' and '.join(effects)} for each {groups} ({term.count:,} groups)")
    return f"The model has {', and '.join(parts)}." if parts else ""
