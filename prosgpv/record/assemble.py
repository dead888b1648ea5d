"""Collecting what the stages found into a record."""

from dataclasses import replace

import numpy as np

from prosgpv.design.design import Design
from prosgpv.design.export import Writer
from prosgpv.design.expression import label_of
from prosgpv.design.factors import Factor
from prosgpv.design.recipe import Recipe
from prosgpv.inference.estimate import Estimated
from prosgpv.options import Method
from prosgpv.record.cautions import find_cautions
from prosgpv.record.record import Joint, Record
from prosgpv.record.terms import Term, make_term


def make_record(design: Design, method: Method, found: Estimated) -> Record:
    """Collect what the stages found."""
    selection, final, layout, spec = found.selection, found.final, design.layout, design.spec
    names, sample, path = layout.names, selection.sample, selection.candidates.path
    if "Intercept" in names and names.index("Intercept") not in sample.constant:
        raise ValueError("A predictor is named 'Intercept', as the intercept is. Rename it.")
    recipe, sides = design.for_new_rows(final.columns)
    writer, joint = Writer(design.table, design.labels), None
    if method.select == "joint":
        term_of = np.r_[layout.term_of, [k for k, _ in layout.cells]].astype(np.intp)
        joint = Joint(list(map(spec.formula.term_label, spec.formula.terms)), term_of)
    outcome_code, side_codes = _outcome_and_sides(design, writer)
    record = Record(
        family=spec.family.name,
        method=method,
        outcome_name=spec.formula.outcome_name,
        event=design.event,
        names=names,
        roles=spec.roles,
        sides=sides,
        by_position=design.by_position,
        nrows=design.nrows,
        dropped=design.dropped,
        selection_nobs=sample.nobs,
        usable=len(sample.usable),
        kept=sample.kept,
        path=replace(path, guess=None) if path and path.guess else path,
        screening=selection.screening,
        passed=selection.support.passed,
        refined=selection.support.refined,
        final=final,
        recipe=recipe,
        converged=selection.candidate_fit.converged and final.fit.converged,
        cautions=list(design.cautions),
        notes=design.notes,
        terms=_terms(design, found, recipe, writer),
        outcome_code=outcome_code,
        side_codes=side_codes,
        joint=joint,
    )
    record.cautions.extend(find_cautions(record, found, design.row_numbers(final.columns)))
    return record


def _terms(design: Design, found: Estimated, recipe: Recipe, writer: Writer) -> list[Term]:
    layout, columns, terms = design.layout, found.final.columns, []
    term_of = layout.term_of[columns].tolist()
    for k in dict.fromkeys(term_of):
        sources = layout.formula.terms[k]
        at = slice(start := term_of.index(k), start + term_of.count(k))
        label = layout.formula.term_label(sources)
        if columns[start] not in layout.built:
            name = label_of(sources[0])
            terms.append(Term(label, name, writer.quote(name), columns[at], [""]))
            continue
        factors = {label_of(s): layout.factors.get(label_of(s)) or Factor(s) for s in sources}
        term = make_term(label, factors, columns[at], recipe.products[at], layout.names, writer)
        if term.levels is not None:
            term = replace(term, counts=design.level_counts(label_of(sources[0]), found.rows))
        terms.append(term)
    return terms


def _outcome_and_sides(design: Design, writer: Writer) -> tuple[str, list[str]]:
    formula, sides = design.spec.formula, design.sides
    outcome = writer.outcome(formula.form, design.parts, design.response)
    offsets = list(map(writer.factor, sides.offsets[: len(formula.offsets)]))
    if offsets and design.spec.family.least_squares:
        return f"I({' - '.join([outcome, *offsets])})", []
    strata = [f"strata({writer.factor(factor)[2:-1]})" for factor in sides.strata]
    return outcome, [*strata, *(f"offset({code})" for code in offsets)]
