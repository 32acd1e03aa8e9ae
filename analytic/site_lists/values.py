"""Numbers as site lists spell them: decimal commas, units, blanks, and degrees with minutes."""

import math
import re
from collections.abc import Sequence

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.site_lists.fields import FIELDS
from analytic.site_lists.report import Report, counted
from analytic.site_lists.table import SiteTable
from analytic.tables.names import plain, printable
from analytic.tables.numbers import MINUS, number

_BLANKS = {"", "nan", "na", "null", "none", "nil", "unknown"}
_DECIMAL = r"\d+(?:[.,]\d*)?"
_PLAIN_DEGREES = re.compile(r"-?\d{1,3}\.\d+")
_WITH_UNIT = re.compile(r"(.*\d\.?)\s*([^\d\s.]*)")
_MARK = r"[\s°º:'\"\u2032\u2033\u2019\u201d]"
_SEXAGESIMAL = re.compile(
    rf"([NSEW+-]?)\s*({_DECIMAL})(?:{_MARK}+({_DECIMAL})(?:{_MARK}+({_DECIMAL}))?)?"
    rf"{_MARK}*([NSEW]?)"
)
# 21S151580 is 21 degrees, 15 minutes and 15.80 seconds south. So is 21S15'15.8".
_LETTER_INSIDE = re.compile(rf"(\d{{1,3}})([NSEW])(\d\d){_MARK}?(\d\d)[.,]?(\d*){_MARK}*")


def is_blank(text: str) -> bool:
    return plain(text) in _BLANKS


def degrees(text: str, hemispheres: str) -> float:
    """A latitude ("NS") or longitude ("EW"), decimal or with minutes and seconds, or NaN."""
    # Nearly all are plain, and an export of OpenCelliD has a million.
    if _PLAIN_DEGREES.fullmatch(text):
        return float(text)
    if not math.isnan(value := number(text)):
        return value
    text = text.translate(MINUS).removeprefix("'").upper()[:100]
    if inside := _LETTER_INSIDE.fullmatch(text):
        text = "{} {} {}.{} {}".format(*inside.group(1, 3, 4, 5, 2))
    match = _SEXAGESIMAL.fullmatch(text)
    if not match or (side := match[1] + match[5]) not in ("", "+", "-", *hemispheres):
        return math.nan
    whole, minutes, seconds = (number(part or "0") for part in match.group(2, 3, 4))
    if minutes >= 60 or seconds > 60:
        return math.nan
    return (whole + minutes / 60 + seconds / 3600) * (-1 if side in ("-", "S", "W") else 1)


def decimal_mark(table: SiteTable) -> str:
    """The mark that the positions use, since they nearly always have decimals."""
    if table.decimal_mark:
        return table.decimal_mark
    sample = "".join(table.texts(table.position_fields[0], range(min(len(table), 1000))))
    is_pair = table.position_fields == ("position",)
    return "," if sample.count(",") > sample.count(".") and not is_pair else "."


def quantities(
    table: SiteTable, field: str, rows: Sequence[int] | IntArray, report: Report | None = None
) -> tuple[FloatArray, list[str | None]]:
    """A field's numbers, NaN where there is none, and the unit that each cell or the header gives.

    Args:
        report: Is warned of text that is no number.
    """
    if field not in table.fields:
        return np.full(len(rows), np.nan), [None] * len(rows)
    # Only these reach a thousand. Elsewhere 1,500 is one and a half.
    large = field in ("power", "eirp", "erp", "frequency", "band", "arfcn", "bandwidth", "x", "y")
    mark, unit = decimal_mark(table) * large, table.unit(field)
    texts = table.texts(field, rows)
    if field == "power" and "power_unit" in table.fields:
        units = table.texts("power_unit", rows)
        texts = [
            f"{text} {own}".strip() if text else "" for text, own in zip(texts, units, strict=True)
        ]
    read = {text: _quantity(field, text, mark) for text in set(texts)}
    wrong = {text for text in read if math.isnan(read[text][0]) and not is_blank(text)}
    wrong -= {text for text in wrong if field == "azimuth" and says_omni(text)}
    if wrong and report:
        at = [index for index, text in enumerate(texts) if text in wrong]
        report.blanks(
            field,
            len(at) / sum(not is_blank(text) for text in texts),
            f'column "{printable(table.column(field))}" holds no number in '
            f"{counted(len(at), 'row')}, first at {table.place(rows[at[0]])}: "
            f'"{printable(texts[at[0]])}".',
        )
    return np.array([read[t][0] for t in texts]), [read[t][1] or unit for t in texts]


def says_omni(text: str) -> bool:
    return plain(text) in ("omni", "omnidirectional", "nd", "nondirectional")


def _quantity(field: str, text: str, mark: str) -> tuple[float, str | None]:
    match = _WITH_UNIT.fullmatch(text[:100])
    if not match:
        return math.nan, None
    unit = FIELDS[field].units.get("deg" if match[2] in ("°", "º") else match[2].lower())
    value = number(match[1], mark)
    return (value, unit) if math.isfinite(value) and (unit or not match[2]) else (math.nan, None)
