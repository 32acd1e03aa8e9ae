"""Numbers as people write them: with either decimal mark, and with marks between the thousands.

`locale.atof` and pandas drop such marks wherever they stand, and so would read 1,5 as 15.
"""

import math
import re
import unicodedata

# The usual ways to write that a cell has no value.
BLANKS = ("", "nan", "na", "n/a", "#n/a", "null", "none", "nil", "-", "--", "\\n", "#div/0!")
MINUS = str.maketrans("\u2212\u2013\u2011", "---")
_NUMBER = re.compile(r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d+)?")
# In India the groups before the last have two digits.
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}([.,' \u2019])(?:(?:\d{3}\1)*|(?:\d\d\1)+)\d{3}(?!\1)(?:([.,])\d*)?"
)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
OTHER_MARK = {".": ",", ",": "."}


def _cleaned(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text[:100]).translate(MINUS)
    # Both keep a spreadsheet from changing a value.
    return text[2:-1] if text.startswith('="') else text.removeprefix("'")


def number(text: str, decimal_mark: str = "") -> float:
    """The number, or NaN. With no `decimal_mark`, 1,234 and 1.234 both have decimals."""
    text = _cleaned(text)
    grouped = _GROUPED.fullmatch(text)
    if grouped and (decimal_mark not in ("", grouped[1]) or not _EITHER.fullmatch(text)):
        text = text.replace(grouped[1], "")
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.nan


def is_ambiguous(text: str) -> bool:
    """As 1,234 and 1.234 are."""
    return bool(_EITHER.fullmatch(_cleaned(text)))


def proven_mark(text: str) -> str | None:
    """The decimal mark that a number proves, if any."""
    text = _cleaned(text)
    if _EITHER.fullmatch(text):
        return None
    if grouped := _GROUPED.fullmatch(text):
        return grouped[2] or OTHER_MARK.get(grouped[1])
    return next((mark for mark in ".," if mark in text and _NUMBER.fullmatch(text)), None)


def comparable(text: str, decimal_mark: str = "") -> float | str:
    """For filters, which ignore case and outer spaces, and compare numbers as numbers."""
    text = unicodedata.normalize("NFKC", text).strip()
    return text.casefold() if math.isnan(value := number(text, decimal_mark)) else value
