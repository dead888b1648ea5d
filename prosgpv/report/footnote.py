"""What a table's footnote says of the design and of the fit's faults. It names no code."""

from collections.abc import Iterator

from prosgpv.options import absorbed_columns
from prosgpv.record.record import FitRecord
from prosgpv.report.labels import Labels
from prosgpv.report.random import random_terms_in_words
from prosgpv.variance.clustered import SECOND_WAY

# The warnings that make the table's own numbers wrong, by their codes.
_FAULTS = {
    "overdispersed": "The outcome is overdispersed, so these intervals are too narrow.",
    "separation": "A variable separates the outcome, so the size of its effect is poorly known.",
    "not_converged": "A fit did not converge, so some estimates cannot be trusted.",
}


def design_in_words(record: FitRecord, labels: Labels) -> Iterator[str]:
    """Name any groups that the model allows for, its kind of errors, and any imputation."""
    if absorbed := absorbed_columns(record.roles):
        yield f"The model has fixed effects of {' and '.join(map(labels.first, absorbed))}."
    if strata := [labels.factor(factor.source) for factor in record.sides.strata]:
        yield f"The model is stratified by {' and '.join(strata)}."
    yield random_terms_in_words(record, labels)
    yield _errors(record, labels)
    if record.final.copies:
        yield f"Pooled over {len(record.final.copies)} imputed copies."


def _errors(record: FitRecord, labels: Labels) -> str:
    fit, roles = record.final.fit, record.roles
    if record.method.variance.is_design_based:
        return "Standard errors allow for the survey's design."
    if "groups" in roles:
        by = " and ".join(
            labels.first(roles[way]) for way in ("groups", SECOND_WAY) if way in roles
        )
        kind = "" if fit.cov_type == "cluster" else f" ({fit.cov_type})"
        return f"Standard errors are clustered by {by}{kind}." * fit.is_robust
    # Fine and Gray's model has no other kind.
    is_a_choice = record.method.variance.is_robust and not record.fitted_family.pseudo_likelihood
    return f"Standard errors are robust ({fit.cov_type})." * (fit.is_robust and is_a_choice)


def faults_in_words(record: FitRecord) -> list[str]:
    """Return a sentence for each warning that a reader of the table must know of."""
    codes = {caution.code for caution in record.cautions}
    return [text for code, text in _FAULTS.items() if code in codes]
