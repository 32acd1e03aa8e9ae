import csv
from pathlib import Path

import pytest

from analytic.core.files import write_csv
from analytic.tables.table import Table


@pytest.mark.parametrize("blanks", ["", " ", "\t", "\r\n", "\u00a0 ", "\ufeff"])
@pytest.mark.parametrize("formula", ["=1+1", "+a", "-a", "@SUM(A1)"])
def test_a_formula_is_written_as_text_after_any_blanks(blanks, formula):
    text = blanks + formula
    write_csv(Path("a.csv"), [text, "b", "c", "d"], [[text, Path(text), -1.5, " a=b"]])
    with Path("a.csv").open(encoding="utf-8-sig", newline="") as file:
        header, row = csv.reader(file)
    assert [header[0], *row] == [f"'{text}"] * 3 + ["-1.5", " a=b"]


def test_a_column_named_like_a_formula_is_found_again():
    write_csv(Path("a.csv"), [" =a", "b"], [[1, 2]])
    assert Table.read(Path("a.csv"), {" =a": " =a"}, 100).texts(" =a").listed() == ["1"]
