"""Collecting what the stages found into a record."""

from prosgpv.design.build import Design
from prosgpv.inference.final import FinalModel
from prosgpv.options import Method
from prosgpv.record.cautions import find_cautions
from prosgpv.record.record import Record
from prosgpv.selection.algorithm import Selection


def make_record(design: Design, method: Method, selection: Selection, final: FinalModel) -> Record:
    """Collect what the stages found."""
    names, sample, family = design.layout.names, selection.sample, design.spec.family
    if "Intercept" in names and names.index("Intercept") not in sample.constant:
        raise ValueError("A predictor is named 'Intercept', as the intercept is. Rename it.")
    return Record(
        family=family.name,
        method=method,
        outcome_name=design.spec.formula.outcome_name,
        event=design.event,
        names=names,
        roles=design.spec.roles,
        offset_column=design.offset_column,
        by_position=design.by_position,
        dropped=design.dropped,
        selection_nobs=sample.nobs,
        usable=len(sample.usable),
        kept=sample.kept,
        path=selection.candidates.path,
        screening=selection.screening,
        passed=selection.support.passed,
        refined=selection.support.refined,
        final=final,
        recipe=design.recipe(final.columns),
        converged=selection.candidate_fit.converged and final.fit.converged,
        cautions=[*design.cautions, *find_cautions(names, selection, final, family.least_squares)],
        notes=design.notes,
    )
