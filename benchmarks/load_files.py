"""The time and peak memory of `ranslice load show`, on a large file and on ones past a limit."""

import tempfile
import zipfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from benchmarks.measuring import process, report


def _write(folder: str) -> None:
    hours = [str(datetime(2024, 3, 1) + timedelta(hours=hour)) for hour in range(1_500)]
    for name, count in (("month.csv", 744), ("too-long.csv", 1_500)):
        with Path(folder, name).open("w") as file:
            file.write("Start time,eNodeB,Cell name,DL volume (MB),UL volume (MB)\n")
            for row in range(1_000 * count):
                hour, cell, volume = row // 1_000, row % 1_000, row * 7_919 % 1_000_003 / 100
                file.write(f"{hours[hour]},{cell // 3},site{cell // 3}-{cell % 3},{volume},12.5\n")
    for name, entries in (("bomb.zip", []), ("bomb.xlsx", ["[Content_Types].xml"])):
        with zipfile.ZipFile(Path(folder, name), "w", zipfile.ZIP_DEFLATED) as archive:
            for entry in entries:
                archive.writestr(entry, "")
            archive.writestr("table.csv", bytes(300_000_000))
    Path(folder, "small.csv").write_text("time,volume\n2024-03-14 00:00,5\n2024-03-14 01:00,7\n")


def reading() -> None:
    """A month of hourly rows for 1,000 cells, 1.5 million rows, and two that unpack to 300 MB."""
    with tempfile.TemporaryDirectory() as folder:
        _write(folder)
        names = "small.csv", "month.csv", "too-long.csv", "bomb.zip", "bomb.xlsx"
        for name, status in zip(names, (0, 0, 2, 2, 2), strict=True):
            command = "-m", "ranslice_cli", "load", "show", str(Path(folder, name))
            seconds, gigabytes = np.transpose([process(*command, status=status) for _ in range(3)])
            report(name, seconds, f"s, {1000 * gigabytes.max():.0f} MB")
