"""Which rows of a site list to keep, and whether they are one network."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from analytic.core.arrays import BoolArray, IntArray
from analytic.core.errors import InputError
from analytic.site_lists.bands import band_mhz
from analytic.site_lists.fields import find_column
from analytic.site_lists.report import Report, counted
from analytic.site_lists.table import SiteTable
from analytic.site_lists.values import decimal_mark, is_blank
from analytic.tables.names import listing, phrases, plain, printable
from analytic.tables.numbers import comparable, number

_KINDS = {
    "operator": "operators",
    "frequency": "bands",
    "arfcn": "carriers",
    "band": "bands",
    "technology": "technologies",
}
_GENERATIONS = {"gsm": "2g", "umts": "3g", "wcdma": "3g", "lte": "4g", "nr": "5g", "5gnr": "5g"}
_INDOORS = {"indoor", "indoors", "inbuilding", "ibs", "ibc", "das", "femto", "femtocell", "innen"}
_INDOORS |= {"interior", "interieur", "室分", "室内", "屋内"}
_YES = {"yes", "y", "true", "1"}


def matching_rows(table: SiteTable, where: Mapping[str, Sequence[str]], report: Report) -> IntArray:
    """The rows in which every column holds one of its values."""
    rows, mark = np.arange(len(table)), decimal_mark(table)
    for column, values in where.items():
        index = find_column(table.header, column)
        assert index is not None
        texts = [table.cells[index][row] for row in rows]
        counts = Counter(texts)
        wanted = {comparable(value, "") for value in values}
        found = {t for t in counts if {comparable(t, ""), comparable(t, mark)} & wanted}
        spellings = {plain(value) for value in values if math.isnan(number(value))} - {""}
        alike = Counter({t: counts[t] for t in counts.keys() - found if plain(t) in spellings})
        # Accents and punctuation can tell two sites apart, but not two operators.
        if index == table.fields.get("operator"):
            found, alike = found | alike.keys(), Counter()
        condition = " or ".join(f"{column}={value}" for value in values)
        if not found:
            left = " that the conditions before it leave" * (len(rows) < len(table))
            advice = " If they look wrong, give --encoding." * table.guessed_encoding
            raise InputError(
                f"{table.path}: --where {condition} selects no rows. In the "
                f"{counted(len(rows), 'row')}{left}, that column holds: {listing(counts)}.{advice}"
            )
        if alike:
            report.warn(
                f"--where {condition} leaves out rows that are spelt almost the same: "
                f"{listing(alike)}. To keep them too, repeat --where with that spelling."
            )
        kept = np.array([text in found for text in texts])
        report.drop((~kept).sum(), f"not {condition}")
        rows = rows[kept]
    return rows


def outdoor_rows(table: SiteTable, rows: IntArray, report: Report) -> BoolArray:
    """An indoor system covers one building, which the propagation models know nothing of."""
    is_indoor = np.zeros(len(rows), bool)
    for index in table.candidates.get("site_type", ()):
        marks = _INDOORS | (_YES if plain(table.header[index]).endswith("indoor") else set())
        texts = [table.cells[index][row] for row in rows]
        found = {text for text in set(texts) if any(_says(text, mark) for mark in marks)}
        if found:
            report.used("site_type", table.header[index], "indoor rows are dropped")
            is_indoor |= [text in found for text in texts]
    advice = "To read them as outdoor cells, give --column site_type=."
    if is_indoor.all():
        raise InputError(f"{table.path}: all the chosen rows are indoor systems. {advice}")
    if is_indoor.any():
        report.drop(is_indoor.sum(), "an indoor system")
        report.notes.append(f"Indoor systems are not modelled. {advice}")
    return ~is_indoor


def _says(text: str, mark: str) -> bool:
    own = phrases(text)
    is_said = mark in own or (not mark.isascii() and mark in text)
    return is_said and "outdoor" not in own and "室外" not in text


def mixtures(
    table: SiteTable, rows: IntArray, selected_by: Iterable[str] = (), has_carrier: bool = False
) -> list[str]:
    """A sentence for each of operator, band and technology in which the rows differ unasked.

    Args:
        has_carrier: A flag puts all rows on one carrier.
    """
    sentences, mark = [], decimal_mark(table)
    asked_for = {find_column(table.header, column) for column in selected_by}
    for field, kind in _KINDS.items():
        is_settled = (has_carrier and field != "operator") or table.fields.get(field) in asked_for
        is_settled |= field == "band" and bool({"frequency", "arfcn"} & table.fields.keys())
        if is_settled or field not in table.fields:
            continue
        spelling: dict[float | str, str] = {}
        counts: Counter[str] = Counter()
        for text, count in Counter(table.texts(field, rows)).items():
            if not is_blank(text):
                value = comparable(text, mark)
                shown = f"{value:.12g}" if isinstance(value, float) else text
                counts[spelling.setdefault(_meaning(field, text, value), shown)] += count
        if len(counts) > 1:
            together = "--column operator=" if field == "operator" else "--carrier-mhz"
            sentences.append(
                f"the rows hold {len(counts):,} {kind}: {listing(counts)}. Choose one with --where "
                f'"{printable(table.column(field))}=VALUE", or join them with {together}.'
            )
    return sentences


def _meaning(field: str, text: str, value: float | str) -> float | str:
    """Alike for two spellings of one operator, band or technology."""
    if field == "band" and not math.isnan(mhz := band_mhz(text)):
        return mhz
    return value if isinstance(value, float) else _GENERATIONS.get(plain(text), plain(text))
