"""Rules of thumb that tell, from a column's distinct labels, that some are not what they seem."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from prosgpv.design.tables.text_checks import MOST_LEVELS, are_bins, is_float, is_missing_marker

# Codebooks mark a missing value with a number such as 8, 9, 77, 98, 999 or 9997, or a negative one.
_CODE = re.compile(r"[89]|([6-9])\1+|9+[0-8]|-\d+")
# A code lies at least this many usual steps from the other values.
_LEAST_STEPS = 2
# Any whole number is suspect if it lies further from the others than this many times their range.
_FAR = 10
_MOST_CODES = 4
_FIRST_NUMBER = re.compile(r"(?:^-)?\d+(?:\.\d+)?")


def has_text(labels: Collection[Any]) -> bool:
    """Tell whether any label is text."""
    return any(isinstance(label, str) for label in labels)


def missing_markers(labels: Collection[Any]) -> list[str]:
    """Return the labels that probably mark a missing value."""
    return [str(label) for label in labels if isinstance(label, str) and is_missing_marker(label)]


def missing_codes(labels: Collection[Any]) -> list[int]:
    """Return the whole numbers that stand apart at either end, as 9 does among 1, 2, 3 and 9."""
    if 0 < 2 * len(numbers := _numbers(labels)) < len(labels):
        # Among value labels, as 999 beside "Dead" and "Alive", a code has none of its own.
        return [
            int(n)
            for n in numbers
            if n % 1 == 0 and not 0 <= n < 10 and _CODE.fullmatch(f"{n:.0f}")
        ]
    if not 2 < len(labels) <= MOST_LEVELS or not all(is_float(str(label)) for label in labels):
        return []
    values = np.unique([float(label) for label in labels])
    if not np.isfinite(values).all() or (values % 1).any():
        return []
    # Try every way to set a few values aside at the two ends, the most first.
    counts = [(low, high) for low in range(_MOST_CODES + 1) for high in range(_MOST_CODES + 1)]
    for low, high in sorted(counts[1:], key=sum, reverse=True):
        below, rest, above = np.split(values, [low, max(len(values) - high, low)])
        if len(rest) >= max(2, low + high) and _stand_apart(below, rest, above):
            return [int(value) for value in (*below, *above)]
    return []


def _numbers(labels: Collection[Any]) -> list[Any]:
    return sorted(label for label in labels if isinstance(label, int | float))


def _stand_apart(below: Any, rest: Any, above: Any) -> bool:
    # An 8 with no 9 is more often a count, as of cylinders, so it must lie a step further off.
    least = (_LEAST_STEPS + (list(above) == [8])) * np.diff(rest).max()
    for value in (*below, *above):
        gap = max(rest[0] - value, value - rest[-1])
        is_code = _CODE.fullmatch(f"{value:.0f}") and (value > rest[-1] or value < 0 <= rest[0])
        if not (gap > _FAR * np.ptp(rest) or (is_code and gap >= least)):
            return False
    return True


def labels_among_numbers(labels: Collection[Any]) -> list[str]:
    """Return the few labels in words among many that are numbers, unless they are classes.

    Text such as "A12" or "7b" among digits is one more identifier, so it does not count.
    """
    texts = sorted(map(str, labels))
    words = [text for text in texts if not is_float(text)]
    if len(texts) > MOST_LEVELS or not 0 < 2 * len(words) < len(texts) or are_bins(texts):
        return []
    # No reader of text gives both numbers and strings, but value labels do.
    has_numbers = not all(isinstance(label, str) for label in labels)
    words = [w for w in words if has_numbers or not re.fullmatch(r"[\w-]*\d[\w-]*", w)]
    return [word for word in words if not is_missing_marker(word)]


def is_in_text_order(labels: Sequence[Any]) -> bool:
    """Tell whether labels are sorted as text, and their numbers are then not: "1", "10", "2"."""
    if not all(isinstance(label, str) for label in labels) or list(labels) != sorted(labels):
        return False
    found = [_FIRST_NUMBER.search(label) for label in labels]
    steps = np.diff([float(number[0]) for number in found if number])
    return bool((steps < 0).any() and (steps > 0).any())
