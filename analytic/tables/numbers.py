"""Numbers as people write them: with either decimal mark, and with marks between the thousands."""

import math
import re
import unicodedata
from contextlib import suppress

from babel import Locale
from babel.numbers import parse_decimal

from analytic.tables.names import WORDS

# The usual ways to write that a cell has no value.
BLANKS = ("", *WORDS["BLANK"])
MINUS = str.maketrans("\u2212\u2013\u2011", "---")
OTHER_MARK = {".": ",", ",": "."}
# By decimal mark. In India the groups before the last have two digits.
_LOCALES = {".": (Locale("en"), Locale("en", "IN")), ",": (Locale("de"),)}
# These go with either decimal mark.
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}\b)")


def number_with(text: str, decimal_mark: str) -> float:
    """The number, or NaN. The other mark may stand only between thousands, so 1,5 is never 15."""
    text = unicodedata.normalize("NFKC", text[:100]).translate(MINUS)
    # Both keep a spreadsheet from changing a value.
    text = text[2:-1] if text.startswith('="') else text.removeprefix("'")
    text = _SPACED_THOUSANDS.sub("", text.removeprefix("+"))
    # Python's decimals would also take a name such as 1_2 or INF.
    if "_" not in text and not text[-1:].isalpha():
        for locale in _LOCALES[decimal_mark]:
            with suppress(ValueError, ArithmeticError):
                return float(parse_decimal(text, locale, strict=True))
    return math.nan


def number(text: str, decimal_mark: str = "") -> float:
    """With either mark, that one first. With none, 1,234 and 1.234 both have decimals."""
    mark = decimal_mark or max(".,", key=text.rfind)
    value = number_with(text, mark)
    return number_with(text, OTHER_MARK[mark]) if math.isnan(value) else value


def filter_texts(kept: object) -> tuple[str, ...]:
    """A filter keeps one value, or any of several."""
    return tuple(map(str, kept if isinstance(kept, list | tuple | set) else [kept]))


def comparable(text: str, decimal_mark: str = "") -> float | str:
    """For filters, which ignore case and outer spaces, and compare numbers as numbers."""
    text = unicodedata.normalize("NFKC", text).strip()
    return text.casefold() if math.isnan(value := number(text, decimal_mark)) else value
