"""Making a `FitRecord` from the design, the selection and the final model."""

from dataclasses import replace

import numpy as np

from prosgpv._types import Array
from prosgpv.design.coding.column_builder import ColumnBuilder
from prosgpv.design.coding.export import Writer, recoded_terms
from prosgpv.design.coding.factors import Factor
from prosgpv.design.design import Design
from prosgpv.design.formula.expression import label_of
from prosgpv.families.parts import SIGMA
from prosgpv.inference.estimate import Estimated
from prosgpv.options import Method
from prosgpv.record.absorbed import with_effects
from prosgpv.record.adjustment import make_adjustment
from prosgpv.record.lower_order import lower_order_notes
from prosgpv.record.odds import with_odds_checked
from prosgpv.record.random import with_predicted_effects
from prosgpv.record.record import FitRecord, ScreenedTerms
from prosgpv.record.terms import REFERENCE, Aliases, SelectedTerm, make_term
from prosgpv.sample.sample import is_indicator
from prosgpv.selection.term_tests import robust_tests


def make_record(design: Design, method: Method, found: Estimated) -> FitRecord:
    """Collect what the fit found. `checks` adds its warnings afterwards."""
    selection, final, layout, spec = found.selection, found.final, design.layout, design.spec
    names, sample, path = layout.names, selection.sample, selection.candidates.path
    if "Intercept" in names and names.index("Intercept") not in sample.constant:
        raise ValueError("A predictor is named 'Intercept', as the intercept is. Rename it.")
    recipe, sides = design.for_new_rows(final.columns)
    sides, final = with_effects(design, sides, found)
    writer, joint = Writer(design.table, design.schema.numeric_labels), None
    if method.select == "joint":
        term_of = np.r_[layout.term_of, [k for k, _ in layout.cells]].astype(np.intp)
        joint = ScreenedTerms(list(map(spec.formula.term_label, spec.formula.terms)), term_of)
    outcome_code, side_codes = _outcome_and_sides(design, writer)
    aliased = _aliased(design, found)
    terms = _terms(design, found, aliased, writer)
    terms = with_odds_checked(terms, spec.family, method.variance, found)
    adjustment = make_adjustment(design, method, found)
    return FitRecord(
        family=spec.family.name,
        method=method,
        outcome_name=spec.formula.outcome_name,
        event=design.event,
        names=names,
        roles=spec.roles,
        sides=sides,
        outcome_reader=design.outcome_reader(),
        by_position=design.by_position,
        nrows=design.profile.nrows - design.profile.dropped,
        dropped=design.profile.dropped,
        selection_nobs=sample.nobs,
        usable=len(sample.usable),
        kept=sample.kept,
        path=replace(path, guess=None) if path and path.guess else path,
        screening=selection.screening,
        passed=selection.support.passed,
        refined=selection.support.refined,
        final=final,
        recipe=recipe,
        distributions=design.distributions(recipe),
        converged=selection.candidate_fit.converged and final.fit.converged,
        cautions=[],
        notes=[] if adjustment else list(lower_order_notes(layout, final.columns)),
        terms=terms,
        entangled=_entangled(design, found, aliased, terms),
        aliases=_aliases(design, found, aliased, recipe),
        outcome_code=outcome_code,
        side_codes=side_codes,
        joint=joint,
        adjustment=adjustment,
        random=with_predicted_effects(design, final),
    )


def _aliased(design: Design, found: Estimated) -> dict[int, Array]:
    """Return the selected terms' columns that are combinations of the selected columns.

    An interaction that was forced in counts as selected, even if an empty cell leaves it no column.
    """
    layout, columns = design.layout, found.final.columns
    terms, chosen = set(layout.term_of[columns].tolist()), set(columns.tolist())
    forced = np.r_[design.keep, design.treatment.columns if design.treatment else []].astype(int)
    terms |= {layout.term_of[j] for j in forced if len(layout.built.get(j, ())) > 1}
    unselected = [j for j in layout.built if layout.term_of[j] in terms and j not in chosen]
    return found.sample.spanned(np.array(unselected), columns) if unselected else {}


def _aliases(
    design: Design, found: Estimated, aliased: dict[int, Array], recipe: ColumnBuilder
) -> Aliases:
    built, sd, columns = design.layout.built, found.sample.sd, found.final.columns
    usable = [j for j in aliased if all(label in recipe.factors for label, _ in built[j])]
    slopes = np.reshape([aliased[j] for j in usable], (len(usable), len(columns)))
    return Aliases([built[j] for j in usable], sd[usable], slopes / sd[columns])


def _terms(
    design: Design, found: Estimated, aliased: dict[int, Array], writer: Writer
) -> list[SelectedTerm]:
    """Describe the selected terms."""
    layout, columns = design.layout, found.final.columns
    term_of = layout.term_of[columns]
    selected = list(dict.fromkeys(term_of.tolist()))
    labels = {factor.source for factor in layout.factors.values() if factor.levels}
    recoded = recoded_terms(layout.formula.terms, selected, labels | layout.booleans)
    slopes = found.fit.hypothesis(columns)
    hypotheses = [slopes[term_of == k] for k in selected]
    tests = robust_tests(found.sample, design.spec.family, columns, found.fit, hypotheses)
    if found.fit.sandwich and not found.fit.sandwich.variance.tests_are_reported:
        tests = [None] * len(tests)
    terms = []
    for k, test in zip(selected, tests, strict=True):
        sources, own = layout.formula.terms[k], columns[term_of == k]
        label = layout.formula.term_label(sources)
        if own[0] not in layout.built:  # a numeric column of the data, used as it is
            name = label_of(sources[0])
            terms.append(
                SelectedTerm(label, name, writer.quote(name), own, [""], width=1, robust_test=test)
            )
            continue
        factors = {label_of(s): layout.factors.get(label_of(s)) or Factor(s) for s in sources}
        products = {j: layout.built[j] for j in np.flatnonzero(layout.term_of == k).tolist()}
        term = make_term(label, factors, own, products, layout.names, writer)
        if term.levels is not None:
            counts, events = design.level_counts(label_of(sources[0]), found.part)
            term = _with_counts(replace(term, events=events), counts, list(aliased))
        width = len(products.keys() - aliased)
        terms.append(replace(term, width=width, recoded=k in recoded, robust_test=test))
    return _with_counts_at_one(terms, design, found)


def _entangled(
    design: Design, found: Estimated, aliased: dict[int, Array], terms: list[SelectedTerm]
) -> Array:
    """Return the selected columns whose estimates absorb the effect of an aliased level."""
    layout, columns = design.layout, found.final.columns
    levels = {layout.term_of[term.columns[0]]: term.level_columns for term in terms}
    absorbs = np.zeros(len(columns), dtype=bool)
    for j, slopes in aliased.items():
        is_of_a_level = any(not isinstance(pick, int) for _, pick in layout.built[j])
        # A level that stands in as the reference leaves the others' meaning intact.
        own = levels.get(layout.term_of[j])
        if is_of_a_level and (own is None or j in own):
            absorbs |= np.abs(slopes) > 1e-6
    return columns[absorbs].astype(np.intp)


def _with_counts(term: SelectedTerm, counts: Array, aliased: list[int]) -> SelectedTerm:
    """Add the sizes of a factor's levels, and mark those that cannot be estimated."""
    at = np.array(term.level_columns)
    lacking = np.isin(at, aliased) | (counts == 0)
    # If the reference level has no rows, the first aliased level is the reference in effect.
    if not counts[at == REFERENCE].any():
        stand_in = np.flatnonzero(lacking & (counts > 0))[:1]
        at[stand_in], lacking[stand_in] = REFERENCE, False
    return replace(term, level_columns=at, counts=counts, no_estimate=np.flatnonzero(lacking))


def _with_counts_at_one(
    terms: list[SelectedTerm], design: Design, found: Estimated
) -> list[SelectedTerm]:
    """Add to each term that is one column of 0 and 1 its observations and events at 1."""
    columns, sample = found.final.columns, found.sample
    indicators = columns[is_indicator(sample.mean[columns], sample.sd[columns], sample.nobs)]
    if not len(indicators):
        return terms
    counts = dict(zip(indicators, design.counts_at_one(indicators, found.part).T, strict=True))
    return [
        replace(term, counts=counts[j][:1], events=counts[j][1:])
        if term.levels is None and term.width == 1 and (j := term.columns[0]) in counts
        else term
        for term in terms
    ]


def _outcome_and_sides(design: Design, writer: Writer) -> tuple[str, list[str]]:
    """Return the code of the outcome, and that of the formula's strata() and offset() terms."""
    formula, sides = design.spec.formula, design.sides
    outcome = writer.outcome(formula.form, design.parts, design.response)
    offsets = list(map(writer.factor, sides.offsets[: len(formula.offsets)]))
    if offsets and design.spec.family.scale is SIGMA:  # subtracting them is the same model
        return f"I({' - '.join([outcome, *offsets])})", []
    # The writer puts each stratum's code in C(...), which strata(...) replaces.
    strata = [f"strata({writer.factor(factor)[2:-1]})" for factor in sides.strata]
    return outcome, [*strata, *(f"offset({code})" for code in offsets)]
