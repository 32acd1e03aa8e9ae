"""What an import did not read, so that no column is dropped in silence."""

from collections.abc import Iterable, Mapping

from analytic.site_lists.fields import find_column
from analytic.site_lists.report import Report
from analytic.site_lists.table import SiteTable
from analytic.tables.names import column_list, phrases, plain, printable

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


def report_unread(
    table: SiteTable,
    chosen: Mapping[str, str],
    selected_by: Iterable[str],
    has_carrier: bool,
    report: Report,
) -> None:
    """`has_carrier` says that a flag gave the frequency."""
    read = {*report.columns, *_INDIRECT_FIELDS}
    for field, column in chosen.items():
        if column and field not in read:
            report.warn(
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
    _refuse_telling([name for name in left if name not in blank], settled, report)
    if len(_CROWD_COLUMNS & set(map(plain, table.header))) > 1:
        report.warn(
            "these look like crowd-sourced estimates of where each cell was heard, not masts. The "
            "sectors of one mast then stand apart, often by hundreds of metres, so expect too "
            "many sites and too little interference between sectors."
        )
    sentences = []
    if missing := [field for field in _MAIN_FIELDS if field not in read]:
        sentences.append(f"Nothing was read for {', '.join(missing)}.")
    if left:
        more = f" and {len(left) - _MOST_COLUMNS:,} more" * (len(left) > _MOST_COLUMNS)
        sentences.append(f"Columns not read: {column_list(left[:_MOST_COLUMNS])}{more}.")
    if sentences:
        report.notes.append(" ".join([*sentences, "--column FIELD=COLUMN names a field's column."]))


def _refuse_telling(left: list[str], settled: set[str], report: Report) -> None:
    left = [name for name in left if not _OTHER_MEANINGS & phrases(name)]
    for field, words in _TELLING_WORDS.items():
        found = [name for name in left if any(_has(name, word) for word in words)]
        if found and field not in settled:
            fields = "tilt, electrical_tilt or total_tilt" if field == "tilt" else field
            unwanted = "electrical_tilt" if field == "tilt" else field
            raise report.refusal(
                f"a column that may matter was not read: {column_list(found)}. If it holds the "
                f"{fields}, say so with --column FIELD=COLUMN. If not, say --column {unwanted}=."
            )


def _has(name: str, word: str) -> bool:
    return word in phrases(name) or ((word == "tilt" or not word.isascii()) and word in plain(name))
