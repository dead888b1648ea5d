"""The package's warnings, and helpers for messages: lists of names, and "Did you mean ...?"."""

import functools
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from prosgpv import _habits
from prosgpv._habits import squeezed

# The zero-width non-joiner and joiner. Python calls them unprintable, but they are part of the
# spelling of words in Persian and in the scripts of India.
JOINERS = "\u200c\u200d"

_COLLECTED: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


class ProSGPVWarning(UserWarning):
    """The fit went on, but left something out or found something that you should check."""


class DataWarning(ProSGPVWarning):
    """The table may be misread."""


class SelectionWarning(ProSGPVWarning):
    """The selected model may be wrong."""


class InferenceWarning(ProSGPVWarning):
    """The intervals and p-values may be wrong."""


@dataclass(frozen=True)
class Caution:
    """A warning of a fit, and the code of its check. That is "" if 0.3.0 or earlier saved it."""

    code: str
    text: str


def warn(message: str, category: type[Warning] = ProSGPVWarning, code: str = "") -> None:
    """Issue a warning that points at the caller's own line."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(code)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "prosgpv":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Put the codes of this thread's ProSGPVWarnings in a list, instead of issuing them."""
    collected: list[str] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


def suggest(word: object, known: Iterable[str], habits: Mapping[str, str] | None = None) -> str:
    """Return advice on an unknown name, after a space, or nothing if there is none to give.

    If the name is one of the `habits` from other packages, the advice is what to write here.
    Otherwise it is the known name that was most likely meant.
    """
    typed = squeezed(word)
    if habits and typed in habits:
        return f" {habits[typed]}"
    typos = {name: _typos(typed, squeezed(name)) for name in known}
    # Of names that are equally near, take one that starts as typed: pvalues, not f_pvalue.
    likely = [
        (count, squeezed(name)[:1] != typed[:1], name)
        for name, count in typos.items()
        if count is not None
    ]
    return f" Did you mean {quoted(min(likely)[-1])}?" if likely else ""


def advise_on_arguments(*classes: type) -> None:
    """Wrap the classes' public methods, so that an unknown keyword's error gives advice."""
    for owner in classes:
        for name in dir(owner):
            method = inspect.getattr_static(owner, name)
            if inspect.isfunction(method) and not name.startswith("_"):
                checked = _advising(method)
                # pickle finds a function by these two names.
                checked.__module__ = owner.__module__
                checked.__qualname__ = f"{owner.__qualname__}.{name}"
                setattr(owner, name, checked)


def _advising(method: Callable[..., Any]) -> Callable[..., Any]:
    parameters = list(inspect.signature(method).parameters.values())[1:]
    known = [parameter.name for parameter in parameters]
    habits = {word: advice for word, (ours, advice) in _habits.ARGUMENTS.items() if ours in known}

    @functools.wraps(method)
    def checked(*args: Any, **kwargs: Any) -> Any:
        for name in kwargs:
            if name not in known:
                hint = suggest(name, known, habits) or f" It takes {listing(known) or 'none'}."
                raise TypeError(f"{method.__name__}() has no argument {name!r}.{hint}")
        return method(*args, **kwargs)

    return checked


def _typos(typed: str, name: str) -> int | None:
    """Return how many typing errors turn `name` into `typed`, or None if that is unlikely."""
    if len(typed) >= 4 and name.startswith(typed) and name[len(typed) :].isalpha():
        return min(len(name) - len(typed), 3)  # cut short, as R allows
    longest = max(len(typed), len(name))
    most = 2 if longest >= 8 else 1
    if abs(len(typed) - len(name)) > most or len(set(typed) ^ set(name)) > 2 * most:
        return None
    # Among the shortest names, another letter makes another word: auc and aic, sbp and dbp.
    count = edit_distance(typed, name, substitution=1 if longest > 3 else 2)
    return count if count <= most and count < longest else None


def edit_distance(a: str, b: str, substitution: int) -> int:
    """Count the characters to add, drop, replace or swap (the Damerau-Levenshtein distance)."""
    # distance[i][j] is that between a[:i] and b[:j].
    distance = [[i + j for j in range(len(b) + 1)] for i in range(len(a) + 1)]
    for i, x in enumerate(a, 1):
        for j, y in enumerate(b, 1):
            if x == y:
                cost = 0
            elif x.isdigit() and y.isdigit():  # week1 and week2 are different columns
                cost = 2
            else:
                cost = substitution
            best = min(
                distance[i - 1][j] + 1, distance[i][j - 1] + 1, distance[i - 1][j - 1] + cost
            )
            if i > 1 and j > 1 and x == b[j - 2] and y == a[i - 2]:
                best = min(best, distance[i - 2][j - 2] + 1)
            distance[i][j] = best
    return distance[-1][-1]


def quoted(item: object) -> str:
    """Return `repr(item)`, but leave zero-width joiners unescaped, since they are spelling."""
    text = repr(item)
    for joiner in JOINERS:
        text = text.replace(repr(joiner)[1:-1], joiner)
    return text


def listing(items: Sequence[object], most: int = 10) -> str:
    """Join the first few items, quoted, and count the rest."""
    shown = ", ".join(map(quoted, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def check_choice(option: str, value: object, choices: Sequence[str], other: str = "") -> None:
    """Raise unless `value` is one of `choices`; `other` describes what else is allowed."""
    if not (isinstance(value, str) and value in choices):
        allowed = listing(choices) + (f", or {other}" if other else "")
        hint = suggest(value, choices, _habits.VALUES.get(option))
        raise ValueError(f"{option}={value!r} is not known; use one of {allowed}.{hint}")
