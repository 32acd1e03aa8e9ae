"""How today's results are held to stored ones."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

import policies
from ranslice_cli.main import main


def assert_holds(kept, found, place=""):
    """All that was kept is still there with its value. New keys may have joined it."""
    if isinstance(kept, dict):
        for key in kept.keys() - {"residual"}:
            assert_holds(kept[key], found[key], f"{place}/{key}")
    elif isinstance(kept, list):
        for old, new in zip(kept, found, strict=True):
            assert_holds(old, new, place)
    else:
        assert found == (
            pytest.approx(kept, rel=1e-4, abs=1e-8) if type(kept) is float else kept
        ), place


def assert_same_episode(kept, found):
    """Every file of the folder `kept` has its equal in `found`."""
    assert Path(kept, "flows.csv").exists()
    for path in Path(kept).iterdir():
        read = read_csv if path.suffix == ".csv" else _read_arrays
        assert_holds(read(path), read(Path(found, path.name)), path.name)


def run(capsys, *arguments):
    """What a command prints with --json."""
    with pytest.raises(SystemExit, match="0"):
        main([*map(str, arguments), "--json"])
    return json.loads(capsys.readouterr().out)


def resume(folder, scenario=None):
    """The finished run, and the step counts that it reported on the way."""
    steps = []
    finished = policies.train(
        scenario, out=folder, resume=True, progress=lambda _, n, __: steps.append(n), report=False
    )
    return finished, steps


def read_csv(path):
    def value(cell):
        try:
            return float(cell) if cell.lstrip("-")[:1].isdigit() else cell
        except ValueError:
            return cell

    rows = csv.DictReader(Path(path).read_text("utf-8-sig").splitlines())
    return [{key: value(cell) for key, cell in row.items()} for row in rows]


def _read_arrays(path):
    with np.load(path) as arrays:
        return {key: arrays[key].tolist() for key in arrays}
