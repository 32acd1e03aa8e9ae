"""How quickly input past a limit is refused."""

import tempfile
from pathlib import Path

from analytic import hexagonal_scenario
from analytic.network.scenario.loading import scenario_text
from benchmarks.measuring import process, report


def _files() -> dict[str, str]:
    small = scenario_text(hexagonal_scenario(3))
    cell = '[[cells]]\nname = "c{0}"\nx_m = {1}\ny_m = 1e4\npower_dbm = 45\n'
    slice_ = (
        '[[slices]]\nname = "t{0}"\ncell = "c{0}"\nmvno = "mvno1"\nprovider = "sp1"\n'
        "channel_width_mhz = 20\nchannel_starts_mhz = {1}\nmax_flows = 3\n"
    )

    def more_cells(count: int, channels: int) -> str:
        starts = list(range(0, 20 * channels, 20))
        return small + "".join(
            cell.format(i, 400 * i) + slice_.format(i, starts) for i in range(count)
        )

    return {
        "file size": "#" * 50_000_000,
        "nested lists": "a = " + "[" * 900_000,
        "dotted keys": "a" + ".a" * 400_000 + " = 1",
        "cells": more_cells(4000, 1),
        "channels": more_cells(900, 100),
        "overlapping pairs": more_cells(990, 9),
        "max_flows": small.replace("max_flows = 6", "max_flows = 1000000000"),
        "states": small.replace("max_flows = 6", "max_flows = 1000"),
    }


def refusals() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scenario.toml")
        for limit, text in _files().items():
            path.write_text(text)
            command = ["-m", "ranslice_cli", "evaluate", str(path), "--policy=lt", "--method=exact"]
            elapsed_s, peak_gb = process(*command, status=2)
            report(limit, [elapsed_s], f"s, {1000 * peak_gb:.0f} MB")
