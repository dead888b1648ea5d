"""Recognizing text that should not become a factor: numbers, dates or identifiers.

One stray "n/a" or "<0.01" makes a whole column of measurements be read as text. R and patsy would
then fit a dummy variable for each distinct value. We raise an error that shows the stray value and
says how to convert the column. True classes, such as "<20", "20-50" and "50+", are let through.

These are rules of thumb. Most ask whether more than half of the distinct values fit a pattern.
"""

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import Any

from prosgpv._errors import CodingError

MOST_LEVELS = 5000

# "1,200", "<0.01", "(3.5)", "12%" or "$5"; and with a unit, "10 mg" or "USD 5".
_SIGNED = r"[(<>\u2264\u2265=~'+\-\u2212\u2013$\u20ac\u00a3\u00a5\s]*"
_DIGITS = r"[.,]?\d[\d.,'\u2019_\s]*(e[+-]?\d+)?"
_NUMBER = re.compile(rf"{_SIGNED}{_DIGITS}[)%*\-$\u20ac\u00a3\u00a5\s]*", re.IGNORECASE)
_WITH_UNIT = re.compile(rf"([A-Z]{{3}} )?{_SIGNED}{_DIGITS}[^\d]{{0,8}}\d?")
# "2020-03-01", "1/3/20", "2020-03", "3/2020", "Mar 2020", "01MAR2020" or "March 1, 2020".
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"\s*(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?"
    rf"|(1[89]|20)\d\d[-/](0[1-9]|1[0-2])|(0?[1-9]|1[0-2])/(19|20)\d\d|{_MONTH}[-, ]+\d{{4}}"
    rf"|\d\d?[- ]?{_MONTH}[-, ]*\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})([T ].*)?",
    re.IGNORECASE,
)
# "20-50", "20 to 50" or "(20, 50]".
_RANGE = re.compile(
    r".*\d[^\d.,]{0,3}(-|\u2013|\u2014|to|and|\.\.|, ?(?=.*[)\]]))[^\d.,]{0,3}\.?\d.*", re.I
)
# "<20", "50+" or "50 or more".
_OPEN_END = re.compile(
    r"\s*([<>\u2264\u2265]=?\s*\$?-?[\d.,]+\D*|\$?[\d.,]+\s*(\+|or |and |&|plus)\D*)",
    re.I,
)
_CODE = re.compile(r"\d\d?[A-Za-z]{1,2}")  # a stage such as "3a"
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "<na>", "?", ".", "-", "--"}
# A spreadsheet's error, such as "#DIV/0!", or a missing value of Stata or SAS, ".a" to ".z".
_MISSING_FORMS = re.compile(r"#[a-z/0]+[!?]|\.[a-z]")


def is_dates(values: Collection[Any]) -> bool:
    """Tell whether most of the distinct values read as dates."""
    return 2 * sum(bool(_DATE.fullmatch(str(value))) for value in values) > len(values)


def is_identifier(values: Collection[Any], count: int) -> bool:
    """Tell whether `count` rows have too many distinct values for a factor."""
    distinct = len(values)
    one_for_each_row = distinct == count and count > 2
    at_most_two_rows_each = distinct > 10 and distinct >= count / 2  # on average
    return distinct > MOST_LEVELS or one_for_each_row or at_most_two_rows_each


def refuse_numbers(
    name: str,
    values: Collection[Any],
    count: int,
    if_labels: str = "",
    allow_bins: bool = True,
    variables: Sequence[str] = (),
) -> None:
    """Raise if the distinct `values` of `count` rows are mostly numbers.

    `if_labels` tells the user how to make a factor of them all the same. If `name` is an
    expression, `variables` are the columns that it reads, which are what the user can convert.
    """
    column = f"data[{variables[0] if len(variables) == 1 else name!r}]"
    texts = sorted(map(str, values))
    # Digits padded with zeros, such as "00123", are text on purpose.
    padded = len({len(text) for text in texts}) == 1 and any(t[:1] == "0" for t in texts)
    if padded and is_identifier(texts, count) and all(map(str.isdigit, texts)):
        return
    # A few values such as "10 mg" and "20 mg" are labels; many are measurements.
    pattern = _WITH_UNIT if len(texts) > 10 else _NUMBER
    if 2 * sum(bool(pattern.fullmatch(text)) for text in texts) <= len(texts) or is_dates(texts):
        return
    if allow_bins and are_bins(texts):
        return
    odd = next((text for text in texts if not is_float(text)), texts[0])
    is_mixed = not all(isinstance(value, str) for value in values)
    if is_mixed and not (is_float(odd) or is_missing_marker(odd)):
        remedy = (
            "If that is a value label, read the file with convert_categoricals=False; if it marks "
            "a missing value, replace it with NaN"
        )
    elif is_float(odd):
        remedy = f"Convert it with pd.to_numeric({column})"
    elif not re.search(r"\d", odd) or not (_WITH_UNIT.fullmatch(odd) or odd[0].isdigit()):
        remedy = (
            f"If that marks a missing value, read the file with na_values=[{odd!r}] or use "
            f"pd.to_numeric({column}, errors='coerce'); if it is a header or a total, drop "
            "that row"
        )
    elif "," in odd:
        remedy = "Read the file with decimal=',' or thousands=',', whichever the comma means"
    else:
        remedy = (
            "Rewrite such values with .str.replace(), minding their sign and unit, then use "
            f"pd.to_numeric({column})"
        )
    forced = f" If the values are labels, {if_labels}." if if_labels else ""
    raise CodingError(f"{name!r} holds numbers as text, such as {odd!r}. {remedy}.{forced}")


def are_bins(texts: list[str]) -> bool:
    """Tell classes such as "<=20", "20-50" and "3+" from numbers with a stray "<0.01"."""
    texts = [text for text in texts if not is_missing_marker(text)]
    numbers = [float(text) for text in texts if is_float(text)]
    odd = [text for text in texts if not is_float(text)]
    ranges = [text for text in odd if _RANGE.fullmatch(text)]
    ends = [text for text in odd if _OPEN_END.fullmatch(text)]
    if not numbers:
        return len(texts) > 1 and 2 * len({*ranges, *ends}) > len(texts)
    # A few small whole numbers, with a class or two for the rest: 0, 1, 2, 3+ or 1, 2, 3a.
    classes = ranges or ends or any(map(_CODE.fullmatch, odd))
    counting = all(number % 1 == 0 for number in numbers) and max(numbers) - min(numbers) < 13
    detection_limit = any("." in text for text in ends)
    return bool(classes) and not detection_limit and (counting or len(numbers) <= len(ranges))


def is_missing_marker(text: str) -> bool:
    """Tell whether a label probably marks a missing value."""
    text = text.strip().lower()
    return text in _MISSING or bool(_MISSING_FORMS.fullmatch(text))


def similar_groups(values: Collection[Any]) -> list[list[Any]]:
    """Group the labels that differ only in the ways that `canonical` ignores, or as 7 and "7"."""
    spellings: dict[str, list[Any]] = {}
    for value in values:
        spellings.setdefault(canonical(value), []).append(value)
    groups = (sorted(same, key=str) for same in spellings.values() if len(same) > 1)
    return sorted(groups, key=lambda same: str(same[0]))


def canonical(label: Any, stray: str = ".,;:!?'\"`") -> str:
    """Return a label in lower case and one encoding, with no spaces or invisible characters.

    A word also loses any `stray` punctuation at its ends.
    """
    text = label if isinstance(label, str) else str(label).removesuffix(".0")
    folded = "".join(unicodedata.normalize("NFKC", text).casefold().split())
    folded = folded if folded.isprintable() else "".join(filter(str.isprintable, folded))
    word = folded.strip(stray)
    return word if word[:1].isalpha() and len(word) > 1 else folded


def is_float(text: str) -> bool:
    """Tell whether Python reads some text as a number."""
    try:
        float(text)
    except ValueError:
        return False
    return True
