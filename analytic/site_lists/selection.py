"""Which rows to keep, whether they are one network, and which columns went unread."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from analytic.core.arrays import BoolArray, IntArray
from analytic.core.number_text import counted
from analytic.site_lists.antennas import band_mhz
from analytic.site_lists.fields import find_column
from analytic.site_lists.table import SiteTable, is_blank
from analytic.tables.names import column_list, listing, mentions, phrases, plain, printable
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
_MAIN_FIELDS = ("azimuth", "height", "power", "tilt", "gain")
# These qualify other fields, so the report has no line for them.
_INDIRECT_FIELDS = ("operator", "technology", "power_unit")
# Words of a column that may hold what a field lacks.
_TELLING_WORDS = {
    "azimuth": ("azimuth", "azimut", "azi", "bearing", "方位"),
    "height": ("height", "hgt", "高度"),
    "power": ("power", "pwr", "eirp", "erp", "功率"),
    "tilt": ("tilt", "downtilt", "倾角"),
    "gain": ("gain", "增益"),
    "frequency": ("frequency", "freq", "arfcn", "earfcn"),
}
_OTHER_MEANINGS = {"supply", "backup", "source", "load", "sea", "asl", "amsl", "groundheight"}
_SAME_FIELD = {"eirp": "power", "erp": "power", "total_tilt": "tilt", "arfcn": "frequency"}
_SAME_FIELD |= {"band": "frequency"}
# As OpenCelliD and Mozilla's location service have them.
_CROWD_COLUMNS = {"samples", "changeable", "averagesignal", "range", "measurements", "accuracy"}
_MOST_COLUMNS = 12


def matching_rows(table: SiteTable, where: Mapping[str, Sequence[str]]) -> IntArray:
    """The rows in which every column holds one of its values."""
    rows, mark = np.arange(len(table)), table.decimal_mark
    for column, values in where.items():
        index = find_column(table.header, column)
        assert index is not None
        texts = [table.cells[index][row] for row in rows]
        counts = Counter(texts)
        wanted = {comparable(value, "") for value in values}
        matches = {t for t in counts if {comparable(t, ""), comparable(t, mark)} & wanted}
        spellings = {plain(value) for value in values if math.isnan(number(value))} - {""}
        alike = Counter({t: counts[t] for t in counts.keys() - matches if plain(t) in spellings})
        # Accents and punctuation can tell two sites apart, but not two operators.
        if index == table.fields.get("operator"):
            matches, alike = matches | alike.keys(), Counter()
        condition = " or ".join(f"{column}={value}" for value in values)
        if not matches:
            left = " that the conditions before it leave" if len(rows) < len(table) else ""
            raise table.report.refusal(
                f"--where {condition} selects no rows. In the "
                f"{counted(len(rows), 'row')}{left}, that column holds: {listing(counts)}."
                + table.encoding_advice
            )
        if alike:
            table.report.warn(
                f"--where {condition} leaves out rows that are spelt almost the same: "
                f"{listing(alike)}. To keep them too, repeat --where with that spelling."
            )
        kept = np.array([text in matches for text in texts])
        table.report.drop((~kept).sum(), f"not {condition}")
        rows = rows[kept]
    return rows


def outdoor_rows(table: SiteTable, rows: IntArray) -> BoolArray:
    """An indoor system covers one building, which the propagation models know nothing of."""
    is_indoor = np.zeros(len(rows), bool)
    for index in table.candidates.get("site_type", ()):
        marks = _INDOORS | (_YES if plain(table.header[index]).endswith("indoor") else set())
        texts = [table.cells[index][row] for row in rows]
        indoor = {text for text in set(texts) if _says_indoor(text, marks)}
        if indoor:
            table.report.used("site_type", table.header[index], "indoor rows are dropped")
            is_indoor |= [text in indoor for text in texts]
    advice = "To read them as outdoor cells, give --column site_type=."
    if is_indoor.all():
        raise table.report.refusal(f"all the chosen rows are indoor systems. {advice}")
    if is_indoor.any():
        table.report.drop(is_indoor.sum(), "an indoor system")
        table.report.notes.append(f"Indoor systems are not modelled. {advice}")
    return ~is_indoor


def _says_indoor(text: str, marks: set[str]) -> bool:
    is_outdoor_too = mentions(text, "outdoor") or mentions(text, "室外")
    return not is_outdoor_too and any(mentions(text, mark) for mark in marks)


def mixtures(
    table: SiteTable, rows: IntArray, selected_by: Iterable[str] = (), has_carrier: bool = False
) -> list[str]:
    """A sentence for each of operator, band and technology in which the rows differ unasked.

    Args:
        has_carrier: A flag puts all rows on one carrier.
    """
    sentences, mark = [], table.decimal_mark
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
                f'"{table.column(field)}=VALUE", or join them with {together}.'
            )
    return sentences


def _meaning(field: str, text: str, value: float | str) -> float | str:
    """Alike for two spellings of one operator, band or technology."""
    if field == "band" and not math.isnan(mhz := band_mhz(text)):
        return mhz
    return value if isinstance(value, float) else _GENERATIONS.get(plain(text), plain(text))


def report_unread(
    table: SiteTable, chosen: Mapping[str, str], selected_by: Iterable[str], has_carrier: bool
) -> None:
    """So that no column is dropped in silence. `has_carrier`: a flag gave the frequency."""
    read = {*table.report.columns, *_INDIRECT_FIELDS}
    for field, column in chosen.items():
        if column and field not in read:
            table.report.warn(
                f"--column {field}={printable(column)} has no effect: the rows hold no value "
                "there that can be used, or a flag or another column takes its place."
            )
    used = {table.fields[field] for field in read if field in table.fields}
    used |= {find_column(table.header, column) or 0 for column in selected_by}
    left = [name for index, name in enumerate(table.header) if name and index not in used]
    read |= {_SAME_FIELD[field] for field in read & _SAME_FIELD.keys()}
    settled = read | chosen.keys() | ({"frequency"} if has_carrier else set())
    # One tilt may be only a part.
    if not {"total_tilt", "electrical_tilt"} & settled and "tilt" not in chosen:
        settled.discard("tilt")
    blank = {table.header[index] for index, texts in table.cells.items() if not any(texts)}
    _refuse_telling(table, [name for name in left if name not in blank], settled)
    if len(_CROWD_COLUMNS & set(map(plain, table.header))) > 1:
        table.report.warn(
            "these look like crowd-sourced estimates of where each cell was heard, not masts. The "
            "sectors of one mast then stand apart, often by hundreds of metres, so expect too "
            "many sites and too little interference between sectors."
        )
    sentences = []
    if missing := [field for field in _MAIN_FIELDS if field not in read]:
        sentences.append(f"Nothing was read for {', '.join(missing)}.")
    if left:
        more = f" and {len(left) - _MOST_COLUMNS:,} more" if left[_MOST_COLUMNS:] else ""
        sentences.append(f"Columns not read: {column_list(left[:_MOST_COLUMNS])}{more}.")
    if sentences:
        table.report.notes.append(
            " ".join([*sentences, "--column FIELD=COLUMN names a field's column."])
        )


def _refuse_telling(table: SiteTable, left: list[str], settled: set[str]) -> None:
    left = [name for name in left if not _OTHER_MEANINGS & phrases(name)]
    for field, words in _TELLING_WORDS.items():
        telling = [name for name in left if any(_tells(name, word) for word in words)]
        if telling and field not in settled:
            fields = "tilt, electrical_tilt or total_tilt" if field == "tilt" else field
            unwanted = "electrical_tilt" if field == "tilt" else field
            raise table.report.refusal(
                f"a column that may matter was not read: {column_list(telling)}. If it holds the "
                f"{fields}, say so with --column FIELD=COLUMN. If not, say --column {unwanted}=."
            )


def _tells(name: str, word: str) -> bool:
    """A tilt is often run together with other letters, as in TOTLETILT."""
    return word in plain(name) if word == "tilt" else mentions(name, word)
