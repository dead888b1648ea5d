"""Comparing printed text, whose last digits depend on the machine's rounding."""

import re
from decimal import Decimal

NUMBER = re.compile(r"(?<![\w.])[-\u2212]?\d[\d,]*(?:\.\d+(?:e[-+]?\d+)?|e[-+]\d+)")


def words_and_numbers(text):
    """Return the text without its decimal numbers or its spacing, and those numbers."""
    found = (number.replace(",", "").replace("\u2212", "-") for number in NUMBER.findall(text))
    return NUMBER.sub(" # ", text).split(), list(map(Decimal, found))


def assert_prints_alike(got, want):
    """Assert that the words are the same, and the numbers within one unit of their last digit."""
    (words, numbers), (expected, targets) = (words_and_numbers(str(one)) for one in (got, want))
    assert words == expected, f"It prints:\n{got}\nand not:\n{want}"
    for number, target in zip(numbers, targets, strict=True):
        unit = Decimal(10) ** max(one.as_tuple().exponent for one in (number, target))
        assert abs(number - target) <= unit, f"{number} is not {target} in:\n{got}"
