"""Which rows to keep, whether they are one network, and which columns went unread."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from analytic.core.arrays import BoolArray, IntArray
from analytic.core.number_text import counted
from analytic.site_lists.carriers import generation
from analytic.site_lists.fields import FIELDS, find_column
from analytic.site_lists.table import SiteTable, as_lists, is_blank, quantity, says_omni
from analytic.tables.names import WORDS, column_list, listing, mentions, plain, printable
from analytic.tables.numbers import comparable, number

_MAIN_FIELDS = ("azimuth", "height", "power", "tilt", "gain")
# These qualify other fields, so the report has no line for them.
_INDIRECT_FIELDS = ("operator", "country", "technology", "duplex", "power_unit")
_JUDGED_ROWS = 2_000
# Sectors leave no wider gap, as ids, heights and tilts would if they were angles.
_WIDEST_GAP_DEG = 250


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
        asks = mentions(table.header[index], "INDOOR+!OUTDOOR")
        marks = "INDOOR+!OUTDOOR YES" if asks else "INDOOR+!OUTDOOR"
        texts = [table.cells[index][row] for row in rows]
        indoor = {text for text in set(texts) if mentions(text, marks)}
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


def mixtures(
    table: SiteTable,
    rows: IntArray,
    selected_by: Iterable[str] | None = None,
    has_carrier: bool = False,
) -> list[str]:
    """A sentence for each of operator, band and technology in which the rows differ unasked.

    Args:
        selected_by: The columns of `--where`. With it, carriers of LTE and NR may differ.
        has_carrier: A flag puts all rows on one carrier.
    """
    sentences, mark = [], table.decimal_mark
    asked_for = {find_column(table.header, column) for column in selected_by or ()}
    has_bands = bool({"frequency", "arfcn", "band"} & table.report.columns.keys())
    for field in (field for field in FIELDS if FIELDS[field].several and field in table.fields):
        is_carrier = field not in ("operator", "country")
        if (has_carrier and is_carrier) or table.fields[field] in asked_for:
            continue
        spelling: dict[str, str] = {}
        counts: Counter[str] = Counter()
        for text, count in Counter(table.texts(field, rows)).items():
            if not is_blank(text):
                value = comparable(text, mark)
                shown = f"{value:.12g}" if isinstance(value, float) else text
                meaning = generation(text) if field == "technology" else ""
                counts[spelling.setdefault(meaning or plain(shown), shown)] += count
        modelled = {"4g", "5g"} if field == "technology" else {"4g", "5g", ""}
        may_differ = selected_by is not None and has_bands and is_carrier
        if len(counts) > 1 and not (may_differ and modelled.issuperset(map(generation, counts))):
            together = "--carrier-mhz" if is_carrier else f"--column {field}="
            sentences.append(
                f"the rows hold {len(counts):,} {FIELDS[field].several}: {listing(counts)}. Choose "
                f'one with --where "{table.column(field)}=VALUE", or join them with {together}.'
            )
    return sentences


def report_unread(
    table: SiteTable, rows: IntArray, sites: IntArray, selected_by: Iterable[str], has_carrier: bool
) -> None:
    """So that no column is dropped in silence. `has_carrier`: a flag gave the frequency."""
    read, chosen = {*table.report.columns, *_INDIRECT_FIELDS}, table.chosen
    for field, column in chosen.items():
        if column and field not in read:
            table.report.warn(
                f"--column {field}={printable(column)} has no effect: the rows hold no value "
                "there that can be used, or a flag or another column takes its place."
            )
    used = {table.fields[field] for field in read if field in table.fields}
    used |= {find_column(table.header, column) or 0 for column in selected_by}
    used.update(table.candidates["arfcn"] if "arfcn" in read else ())
    left = [index for index, name in enumerate(table.header) if name and index not in used]
    read |= {FIELDS[field].stands_for for field in table.report.columns}
    settled = read | chosen.keys() | ({"frequency"} if has_carrier else set())
    settled |= {"arfcn"} if settled & {"frequency", "band"} else set()
    settled |= {"bandwidth"} & table.fields.keys()
    cells = table.whole_rows(rows[:_JUDGED_ROWS]) if left else []
    twins = {index for field in read for index in table.candidates.get(field, ())}
    for index in sorted({*left} - twins):
        _judge_unread(table, index, [row[index].strip() for row in cells], sites, settled)
    if len({*WORDS["CROWD"]} & set(map(plain, table.header))) > 1:
        table.report.warn(
            "these look like crowd-sourced estimates of where each cell was heard, not masts. The "
            "sectors of one mast then stand apart, often by hundreds of metres, so expect too "
            "many sites and too little interference between sectors."
        )
    sentences = []
    if missing := [field for field in _MAIN_FIELDS if field not in read]:
        sentences.append(f"Nothing was read for {', '.join(missing)}.")
    if left:
        sentences.append(f"Columns not read: {column_list([table.header[n] for n in left], 12)}.")
    if sentences:
        sentences.append("--column FIELD=COLUMN names a field's column.")
        table.report.notes.append(" ".join(sentences))


def _judge_unread(
    table: SiteTable, index: int, texts: list[str], sites: IntArray, settled: set[str]
) -> None:
    """Refuse a column whose name, unit or values say that it holds a missing field."""
    name, filled = table.header[index], [text for text in texts if re.search(r"\d", text)]
    if not filled or mentions(name, "OTHER_MEANING"):
        return
    # A unit may stand in the name, under it, or after each number.
    after_number = re.findall(r"^[\d.,]+ ?(\D{1,7})$", filled[0])
    label = " ".join([name, table.units[index], *after_number]).replace("°", " deg")
    label = "" if mentions(name, "OTHER_QUANTITY") or index in table.cells else label.lower()
    likely = ["azimuth"] if "azimuth" not in settled and _holds_azimuths(texts, sites) else []
    for field, terms in FIELDS.items():
        if mentions(name, terms.tells) or mentions(label, terms.telling_units):
            likely.append(field)
    # One tilt may be only a part.
    if mentions(name, "TILT") and not {"total_tilt", "tilt"} & {*table.chosen, *settled - {"tilt"}}:
        likely.append("electrical_tilt")
    if field := next((field for field in likely if field not in settled), ""):
        raise table.report.refusal(
            f"a column that may matter was not read: {printable(name)}. If it holds the {field}, "
            f'say --column "{field}={printable(name)}". If not, say --column {field}=.'
        )


def _holds_azimuths(texts: list[str], sites: IntArray) -> bool:
    """Whether they are angles, which at most sites with several point all around."""
    by_site = defaultdict[int, set[float]](set)
    for site, parts in zip(sites.tolist(), as_lists(texts), strict=False):
        given = (part for part in parts if not (is_blank(part) or says_omni(part)))
        by_site[site] |= {quantity("azimuth", part, "")[0] for part in given}
    if not all(-180 <= angle <= 360 for angles in by_site.values() for angle in angles):
        return False
    spreads = [sorted(angles) for angles in by_site.values() if len(angles) > 1]
    gaps_deg = [np.diff(angles, append=angles[0] + 360).max() for angles in spreads]
    return bool(gaps_deg and np.median(gaps_deg) <= _WIDEST_GAP_DEG)
