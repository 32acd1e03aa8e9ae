"""How today's results are held to stored ones."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

import policies
from ranslice_cli.main import main

# In stored half-widths. Among hundreds of figures, some pair of intervals will just miss.
_MOST_SHIFT, _MOST_WIDTH = 3, 5


def assert_holds(kept, found, place=""):
    """All that was kept is still there with its value. New keys may have joined it.

    A better estimator may move a simulated figure, and widen its interval, by a few of the stored
    half-widths. Today's half-width allows nothing, or inflating it would pass any figure.
    """
    if isinstance(kept, dict):
        kept = _with_todays_estimates(kept, found, place)
        for key in kept.keys() - {"residual"}:
            assert_holds(kept[key], found[key], f"{place}/{key}")
    elif isinstance(kept, list):
        for old, new in zip(kept, found, strict=True):
            assert_holds(old, new, place)
    else:
        assert found == (
            pytest.approx(kept, rel=1e-4, abs=1e-8) if type(kept) is float else kept
        ), place


def _with_todays_estimates(kept, found, place):
    kept = dict(kept)
    for key in [key for key in kept if key.endswith("half_width") and kept[key]]:
        name = key.removesuffix("_half_width") if key != "half_width" else "value"
        if isinstance(kept[key], dict):
            kept |= _near(kept, found, kept[key], found[key], place)
            kept[key] = _renewed(kept[key], found[key])
        elif name in kept:
            kept |= _near(kept, found, {name: kept[key]}, {name: found[key]}, place)
            kept[key] = found[key]
    return kept


def _near(kept, found, kept_widths, found_widths, place):
    """Today's value of each figure with an interval, once it is seen to be near the kept one."""
    today = {}
    for key, width in kept_widths.items():
        if isinstance(width, dict):
            inner = kept[key], found[key], width, found_widths[key], f"{place}/{key}"
            today[key] = kept[key] | _near(*inner)
        elif width:
            assert abs(found[key] - kept[key]) <= _MOST_SHIFT * width, f"{place}/{key}"
            assert found_widths[key] <= _MOST_WIDTH * width, f"{place}/{key}: its half-width"
            today[key] = found[key]
    return today


def _renewed(kept_widths, found_widths):
    """A solved figure keeps its half-width of 0."""
    if isinstance(kept_widths, dict):
        return {key: _renewed(width, found_widths[key]) for key, width in kept_widths.items()}
    return kept_widths and found_widths


def assert_same_table(kept, found):
    """The CSV `found` has the rows of `kept` in their places. Only those of cells may follow."""
    kept, found = read_csv(kept), read_csv(found)
    assert_holds(kept, found[: len(kept)])
    assert {row["level"] for row in found[len(kept) :]} <= {"cell"}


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
