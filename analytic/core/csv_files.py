"""Write CSV that spreadsheets leave as text."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePath

from analytic.core.files import whole_file

# Spreadsheets trim blanks, invisible ones too, and some take the full-width signs for plain ones.
_FORMULA = re.compile(r"[\s\0\u200b-\u200f\u2060\ufeff]*[-=+@\uff0d\uff1d\uff0b\uff20]")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write UTF-8 with a byte-order mark, without which Excel misreads names."""
    with whole_file(path) as file:
        text = io.TextIOWrapper(file, "utf-8-sig", newline="")
        writer = csv.writer(text)
        for row in itertools.chain([header], rows):
            writer.writerow(
                [as_inert_text(str(c)) if isinstance(c, (str, PurePath)) else c for c in row]
            )
        text.detach()


def as_inert_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text
