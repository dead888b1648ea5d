"""The package's warning, and the pieces that its messages share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Sequence


class ProSGPVWarning(UserWarning):
    """The fit went on, but left something out or found something that you should check."""


def warn(message: str) -> None:
    """Issue a ProSGPVWarning that points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "prosgpv":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ProSGPVWarning, stacklevel=level)


def suggest(word: object, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" for the nearest known name, or nothing if none is near."""
    by_lower = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(str(word).lower(), by_lower, n=1, cutoff=0.5)
    return f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""


def listing(items: Sequence[object], most: int = 10) -> str:
    """Join the first few items, quoted, and count the rest."""
    shown = ", ".join(repr(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def check_choice(option: str, value: object, choices: Sequence[str], other: str = "") -> None:
    """Raise unless `value` is one of `choices`; `other` describes what else is allowed."""
    if not (isinstance(value, str) and value in choices):
        allowed = listing(choices) + (f", or {other}" if other else "")
        raise ValueError(
            f"{option}={value!r} is not known; use one of {allowed}.{suggest(value, choices)}"
        )
