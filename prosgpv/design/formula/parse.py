"""Expanding a formula into an outcome and a list of terms.

The operators are patsy's, which are R's with `**` for `^`:

    a + b, a - b    add and remove terms
    a:b             the interaction
    a * b           a + b + a:b
    a / b           a + a:b
    (a + b)**2      the main effects, and their interactions up to that order
    .               as in R, every column that has no other role; patsy lacks it

patsy parses the text into a tree, but we expand the tree ourselves. patsy's expansion recurses once
for each term, which overflows the stack near 485 terms, and it sets no limit on interactions.

A node of patsy's tree has a `type` and `args`. The type is an operator, or "ONE" or "ZERO" for the
intercept, or "PYTHON_EXPR" for a name or code, whose text is in `token.extra`.
"""

import math
import re
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import chain, combinations
from typing import Any

from patsy import PatsyError
from patsy.parse_formula import parse_formula

from prosgpv._errors import CodingError
from prosgpv.design.formula import special_calls
from prosgpv.design.formula.bars import Bar, split_bars
from prosgpv.design.formula.dotted_names import STRING, hide_dots, show_dots
from prosgpv.design.formula.expression import Expression, Source, label_of, variables_of
from prosgpv.design.formula.resolve import read_source, syntax_hint
from prosgpv.design.tables.table import Table

MOST_INTERACTIONS = 500_000

Term = tuple[Source, ...]  # one source for a main effect, and several for an interaction
_Terms = dict[Hashable, Term]  # an ordered set; see `_ordered_set`
_QUOTED = re.compile(f"({STRING})|`([^`]*)`")  # a Python string, or a name in R's backticks


@dataclass(frozen=True)
class RandomFormula:
    """A random term: the columns whose values make up a group, and the effects that each has."""

    groups: tuple[str, ...]
    has_intercept: bool
    slopes: list[Term]

    @property
    def variables(self) -> list[str]:
        """The columns that it reads."""
        return [*self.groups, *(v for term in self.slopes for s in term for v in variables_of(s))]


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    Attributes
    ----------
    outcome_name, outcome
        The left-hand side as it is shown, and the source of each of its columns.
    terms
        The predictors: main effects, then interactions by their order.
    written
        The columns that the formula names itself and not through `.`, each with its spelling there.
    has_code, has_dot
        Whether any factor is an `Expression`, and whether the formula has a `.`.
    form
        "Surv" or "cbind" for an outcome of several columns, and otherwise "".
    offsets, strata
        The arguments of `offset()` and `strata()`.
    random
        The terms such as `(1 | g)`. `(1 | a/b)` and `(1 + t || g)` are two each.
    """

    outcome_name: str
    outcome: tuple[Source, ...]
    terms: list[Term]
    written: dict[str, str] = field(default_factory=dict)
    has_code: bool = False
    has_dot: bool = False
    form: str = ""
    offsets: tuple[Source, ...] = ()
    strata: tuple[Expression, ...] = ()
    random: tuple[RandomFormula, ...] = ()

    @property
    def has_interactions(self) -> bool:
        """Whether any term is an interaction. If one is, the last is."""
        return bool(self.terms) and len(self.terms[-1]) > 1

    @cached_property
    def sources(self) -> list[Source]:
        """The distinct columns and expressions of the terms."""
        if not self.has_interactions:  # none can repeat, which saves time with many columns
            return list(chain.from_iterable(self.terms))
        return list(dict.fromkeys(chain.from_iterable(self.terms)))

    @cached_property
    def expressions(self) -> list[Expression]:
        """The sources that are code."""
        return [s for s in self.sources if isinstance(s, Expression)] if self.has_code else []

    @cached_property
    def variables(self) -> list[str]:
        """The columns that the terms read."""
        if not self.has_code:
            return self.sources  # type: ignore[return-value]
        return list(dict.fromkeys(chain.from_iterable(map(variables_of, self.sources))))

    @property
    def outcome_variables(self) -> list[str]:
        """The columns that the outcome reads."""
        return [name for source in self.outcome for name in variables_of(source)]

    def columns_among(self, names: Collection[str]) -> list[str]:
        """Return those of `names` that enter a term untransformed, in the formula's order."""
        return [str(s) for s in self.sources if s in names] if names else []

    def label(self, source: Source) -> str:
        """Return the name that a source has in the results."""
        return self.written.get(source, source) if isinstance(source, str) else source.label

    def term_label(self, term: Term) -> str:
        """Return the name that a term has in the results."""
        return ":".join(map(self.label, term))

    def without(self, sources: Collection[Source]) -> "Formula":
        """Drop the terms that have any of these sources."""
        if not sources:
            return self
        return replace(self, terms=[t for t in self.terms if not any(s in sources for s in t)])


def parse(text: str, table: Table, scope: Mapping[str, Any], reserved: Collection[str]) -> Formula:
    """Read a formula. `.` is every column that neither the outcome nor `reserved` uses."""
    if not isinstance(text, str):
        raise TypeError(
            f"The formula must be a string such as 'y ~ .', not {type(text).__name__}. "
            "For arrays, use ProSGPV(y, X).fit()."
        )
    fixed, bars = split_bars(text, table)
    tree = _parse_tree(fixed)
    if len(tree.args) != 2:
        raise CodingError("The formula needs an outcome before the ~, as in 'y ~ .'.")
    left, right = tree.args
    if left.type != "PYTHON_EXPR":
        raise _several_outcomes(left)
    _refuse_bars(right, table)
    name = left.token.extra
    form, codes = special_calls.split_outcome(name)
    outcome = tuple(read_source(code, table, scope) for code in codes)
    used = {variable for source in outcome for variable in variables_of(source)}
    # Between boolean columns, as in `died | relapsed ~ .`, the | is Python's "or".
    if _has_bar(name, table) and any(table.series(v).dtype.kind != "b" for v in used):
        _refuse_bars(left, table)
    offsets, strata, special_nodes = special_calls.find_offsets_and_strata(right, table, scope)
    used |= {variable for source in (*offsets, *strata) for variable in variables_of(source)}
    random = tuple(term for bar in bars for term in _random_terms(bar, table, scope))
    if twice := [
        v for term in random for v in term.variables if any(v in variables_of(s) for s in outcome)
    ]:
        raise CodingError(f"{twice[0]!r} is in the outcome and in a random term; remove one.")
    used |= {name for term in random for name in term.groups}
    expander = _Expander(table, scope, used | set(reserved), special_nodes)
    try:
        terms = list(expander.expand(right).values())
    except RecursionError:
        raise CodingError("The formula nests too deeply; write it as a sum of terms.") from None
    if expander.interactions:
        terms.sort(key=len)
    for source in outcome:
        if source in expander.sources.values() and (source,) in terms:
            raise CodingError(f"{label_of(source)!r} is on both sides of the ~; remove one.")
    if isinstance(outcome[0], str) and len(outcome) == 1:
        name = outcome[0]
    written = {
        source: source if expander.has_dot else code
        for code, source in expander.sources.items()
        if isinstance(source, str)
    }
    has_code = any(isinstance(source, Expression) for source in expander.sources.values())
    has_dot = expander.has_dot
    return Formula(name, outcome, terms, written, has_code, has_dot, form, offsets, strata, random)


def _random_terms(bar: Bar, table: Table, scope: Mapping[str, Any]) -> Iterator[RandomFormula]:
    """Expand the two sides of a bar as lme4 does, which calls the inner groups of a/b "b:a"."""
    effects, without = re.subn(r"^(0|-\s*1)\s*(\+|$)|(\+\s*0|-\s*1)$", "", bar.effects)
    expander = _Expander(table, scope, ())
    slopes, groupings = (
        sorted(expander.expand(_parse_tree(side or "1").args[-1]).values(), key=len)
        for side in (effects, bar.groups)
    )
    # Groups are labels anyway, so C(g) is just g.
    sources = [source for grouping in groupings for source in grouping]
    are_columns = all(isinstance(s, str) or s.code == "C(_column_0)" for s in sources)
    if expander.has_dot or not (
        groupings and are_columns and bar.effects and (slopes or not without)
    ):
        raise CodingError(
            f"Cannot read the random term ({bar.effects} | {bar.groups}). Name its effects before "
            "the bar and the columns of its groups after it, as in (1 | g), (1 + t | g) or "
            "(1 | a/b)."
        )
    for grouping in groupings:
        names = tuple(variables_of(s)[0] for s in grouping)[:: -1 if "/" in bar.groups else 1]
        if not bar.is_double:
            yield RandomFormula(names, not without, slopes)
            continue
        if not without:
            yield RandomFormula(names, True, [])
        yield from (RandomFormula(names, False, [term]) for term in slopes)


def read_terms(text: str, table: Table, scope: Mapping[str, Any]) -> list[Term]:
    """Read the right side of a formula alone."""
    return list(_Expander(table, scope, ()).expand(_parse_tree(text).args[-1]).values())


@lru_cache(maxsize=8)
def _parse_tree(text: str) -> Any:
    code = text
    if "`" in text:  # R's `a b` is patsy's Q("a b"). Strings stay as they are.
        code = _QUOTED.sub(lambda match: match[1] or f"Q({match[2]!r})", text)
    try:
        tree = parse_formula(hide_dots(code))
    except (PatsyError, SyntaxError, AssertionError) as error:
        reason = getattr(error, "message", str(error))
        shown = text if len(text) < 200 else f"{text[:200]}..."
        hint = syntax_hint(text)
        raise CodingError(f"Cannot read the formula {shown!r}: {reason}. {hint}") from None
    for token in _code_tokens(tree):
        token.extra = show_dots(token.extra)
    return tree


def _code_tokens(tree: Any) -> Iterator[Any]:
    """Yield the tokens of a parse tree that hold a name or Python code."""
    waiting = [tree]
    while waiting:
        node = waiting.pop()
        waiting += node.args
        if node.type == "PYTHON_EXPR":
            yield node.token


def _several_outcomes(left: Any) -> CodingError:
    if left.type == "+" and [node.type for node in left.args] == ["PYTHON_EXPR"] * 2:
        a, b = (node.token.extra for node in left.args)
        return CodingError(
            "The formula must have one outcome before the ~. For counts of successes and failures, "
            f"write cbind({a}, {b}). For a time and its status, write Surv({a}, {b}). For their "
            f"sum, write I({a} + {b})."
        )
    return CodingError(
        "The formula must have one outcome before the ~. Wrap arithmetic in I(), as in "
        "'I(y / 100) ~ .', and quote a name that is a number, as in 'Q(\"0\") ~ .'."
    )


def _has_bar(code: str, table: Table) -> bool:
    """Tell whether code has a | outside all brackets and quotes."""
    if "|" not in code or code in table:
        return False
    code, count = _QUOTED.sub("", code), 1
    while count:  # remove the innermost brackets, until none are left
        code, count = re.subn(r"[(\[][^()\[\]]*[)\]]", "", code)
    return "|" in code


def _refuse_bars(tree: Any, table: Table) -> None:
    """Raise for a bar in no random term, as fixest's `x | site`, which Python reads as "or"."""
    for token in _code_tokens(tree):
        if _has_bar(code := token.extra, table):
            group = code.rpartition("|")[2].strip()
            raise CodingError(
                f"The | in {code!r} looks like a random or fixed effect. For a random one, add it "
                f"in brackets of its own: + (1 | {group}). For fixed "
                f"effects, leave it out and pass absorb={group!r}, or a list of columns. For "
                f"correlated rows, use cov_type='cluster', cov_kwds={{'groups': {group!r}}}. For "
                "Python's 'or', write I(a | b)."
            )


class _Expander:
    """Evaluates the operators of a parse tree on ordered sets of terms."""

    def __init__(
        self,
        table: Table,
        scope: Mapping[str, Any],
        not_in_dot: Collection[str],
        special_nodes: Collection[int] = (),
    ):
        self.special_nodes = special_nodes  # the ids of offset() and strata(), which are not terms
        self.table, self.scope, self.not_in_dot = table, scope, not_in_dot
        self.sources: dict[str, Source] = {}
        self.has_dot = False
        self.interactions = 0  # how many have been formed, against MOST_INTERACTIONS

    def expand(self, node: Any) -> _Terms:
        """Return the terms of a sum such as `a + b - c`."""
        # The tree is ((a + b) - c). A loop unrolls it, since a long sum is too deep for recursion.
        steps = []
        while node.type in ("+", "-") and len(node.args) == 2:
            steps.append((node.type, node.args[1]))
            node = node.args[0]
        if node.type in ("+", "-"):  # a leading sign, as in `-1 + a`
            steps.append((node.type, node.args[0]))
        else:
            steps.append(("+", node))
        terms: _Terms = {}
        for sign, operand in reversed(steps):
            if (sign, operand.type) in (("-", "ONE"), ("+", "ZERO")):
                raise CodingError(
                    "ProSGPV's model always has an intercept (for Cox, a baseline hazard). "
                    "Remove '- 1' or '0 +' from the formula."
                )
            if operand.type in ("ONE", "ZERO") or id(operand) in self.special_nodes:
                continue
            found = self._operand(operand)
            if sign == "-":
                for key in found:
                    terms.pop(key, None)
            elif terms:
                terms.update({key: term for key, term in found.items() if key not in terms})
            else:
                terms = found
        return terms

    def _operand(self, node: Any) -> _Terms:
        if node.type == "PYTHON_EXPR":
            return self._main_effects(node.token.extra)
        if node.type in ("+", "-"):
            return self.expand(node)
        if node.type == "~":
            raise CodingError(
                "The formula has more than one ~. Keep only the one after the outcome."
            )
        if not node.args:
            number = node.token.extra
            if number in self.table and not number[0].isdigit():
                return self._main_effects(number)  # a column named "inf" or "nan"
            raise CodingError(
                f"The number {number} cannot be a term. Wrap arithmetic in I(), and quote a "
                f'column of that name: Q("{number}").'
            )
        left = self._operand(node.args[0])
        if node.type == "**":
            return self._power(left, node.args[1])
        right = self._operand(node.args[1])
        if node.type == "/":  # (a + b) / c is a + b + a:b:c
            together = tuple(dict.fromkeys(chain.from_iterable(left.values())))
            return left | self._interact([together], right.values())
        crossed = self._interact(left.values(), right.values())
        if node.type == ":":
            return crossed
        return _ordered_set(chain(left.values(), right.values(), crossed.values()))  # a * b

    def _main_effects(self, code: str) -> _Terms:
        if code == ".":
            self.has_dot = True
            terms: _Terms = {name: (name,) for name in self.table.names}
            for name in self.not_in_dot:
                terms.pop(name, None)
            return terms
        if code not in self.sources:
            self.sources[code] = read_source(code, self.table, self.scope)
        return {self.sources[code]: (self.sources[code],)}

    def _power(self, base: _Terms, exponent: Any) -> _Terms:
        """Expand `(a + b + c)**2`: every product of up to `exponent` of the terms."""
        text = exponent.token.extra if not exponent.args else ""
        if not text.isdigit() or int(text) < 1:
            raise CodingError("** in a formula takes a whole number; for a power write I(x**0.5).")
        if len(base) == 1 and int(text) > 1:
            name = ":".join(map(label_of, *base.values()))
            raise CodingError(
                f"In a formula {name}**{text} is just {name}. Write I({name}**{text})."
            )
        factors, degree = list(base.values()), min(int(text), len(base))
        for k in range(2, degree + 1):
            self._count_interactions(math.comb(len(factors), k))
        products = (
            tuple(chain.from_iterable(chosen))
            for k in range(1, degree + 1)
            for chosen in combinations(factors, k)
        )
        return _ordered_set(products)

    def _interact(self, left: Collection[Term], right: Collection[Term]) -> _Terms:
        self._count_interactions(len(left) * len(right))
        return _ordered_set(a + b for a in left for b in right)

    def _count_interactions(self, more: int) -> None:
        self.interactions += more
        if self.interactions > MOST_INTERACTIONS:
            raise CodingError(
                f"The design is too large: the formula expands to at least {self.interactions:,} "
                f"interaction terms, and the limit is {MOST_INTERACTIONS:,}. Cross fewer columns."
            )


def _ordered_set(terms: Iterable[Term]) -> _Terms:
    """Drop repeated terms, keeping the order. `b:a` repeats `a:b`, and `a:a` is `a`."""
    found: _Terms = {}
    for term in terms:
        term = tuple(dict.fromkeys(term))
        found.setdefault(term[0] if len(term) == 1 else frozenset(term), term)
    return found
