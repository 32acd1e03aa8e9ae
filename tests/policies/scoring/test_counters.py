"""`calibrate`, on counters that the environment made from hidden efficiencies and other traffic."""

import json
from functools import cache
from itertools import accumulate
from pathlib import Path

import numpy as np
import pytest

import policies
from analytic import InputError, Network, ResultWarning, load_scenario, save_scenario
from benchmarks.counters import HEADER, hidden_week, misses, written
from ranslice_cli.main import main
from ranslice_gym import MeasuredLoad

CELLS = ["north", "east", "$west$"]
SCENARIO = load_scenario(
    {
        "radio": {"prbs": 52, "link_curve": "nr", "cell_radius_m": 250, "noise_rise_db": 9},
        "cells": [
            {"name": name, "x_m": x_m, "y_m": y_m, "power_dbm": 43}
            for name, x_m, y_m in zip(CELLS, (217, 433, 0), (375, 0, 0), strict=True)
        ],
        "providers": [
            {"name": "video", "arrival_rate": 4, "flow_size_mbit": 4},
            {"name": "web", "arrival_rate": 30, "flow_size_mbit": 0.2},
        ],
        "slices": [
            {"name": "video", "provider": "video", "mvno": "m", "max_flows": 12},
            {"name": "web", "provider": "web", "mvno": "m", "max_flows": 12, "priority": 1},
        ],
    }
)
VOLUME, UTILISATION, THROUGHPUT = 2, 3, 4
week = cache(lambda seed=0: hidden_week(SCENARIO, seed))


def changed(column, change, cell=None):
    rows = [list(row) for row in week()[1]]
    for row in rows:
        if cell in (None, row[1]):
            row[column] = change(row[column])
    return rows


def verdicts(result):
    return [cell["verdict"] for cell in result["cells"].values()]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("lacking", [None, "utilisation", "throughput"])
def test_hidden_efficiencies_are_found_and_halve_the_error_on_other_days(seed, lacking):
    hidden, rows = week(seed)
    kept = [n for n, name in enumerate(HEADER) if not (lacking and lacking in name)]
    path = written([[row[n] for n in kept] for row in rows], header=[HEADER[n] for n in kept])
    result = policies.calibrate(SCENARIO, path)
    assert misses(result, hidden).max() < 0.1
    assert verdicts(result) == ["fits"] * 3
    assert (result["fit_days"], result["check_days"]) == ([1, 2, 3, 4], [5, 6, 7])
    for figure, error in result["errors"].items():
        assert error["after"] is None if figure == lacking else error["after"] < error["before"] / 2


def test_the_written_scenario_has_the_hidden_rates_and_needs_no_second_fit():
    hidden, rows = week()
    policies.calibrate(SCENARIO, written(rows), out="fitted.toml")
    ratios = Network("fitted.toml").clear_rate_mbps / Network(SCENARIO).clear_rate_mbps
    assert ratios == pytest.approx(hidden.repeat(2), rel=0.1)
    again = policies.calibrate("fitted.toml", "counters.csv")
    assert misses(again, hidden).max() < 0.1
    assert again["errors"]["utilisation"]["before"] < 0.05


def test_the_days_of_the_check_have_no_part_in_the_fit():
    hidden, rows = week()
    rows = [[*row[:3], row[3] / (1 + (row[0].day < 6)), row[4]] for row in rows]
    result = policies.calibrate(SCENARIO, written(rows), fit_days="2024-03-06..2024-03-10")
    assert misses(result, hidden).max() < 0.1
    assert (result["check_days"], verdicts(result)) == ([1, 2], ["wrong utilisation"] * 3)


@pytest.mark.parametrize(
    "change", [lambda _: 40, lambda _: 0, lambda used: 100 - used, lambda used: used / 20]
)
def test_a_cell_that_no_factor_explains_is_named_and_keeps_its_efficiency(change):
    path = written(changed(UTILISATION, change, "east"))
    result = policies.calibrate(SCENARIO, path, out="fitted.toml")
    assert verdicts(result) == ["fits", "no factor explains it", "fits"]
    assert load_scenario("fitted.toml").cells[1].efficiency_factor == 1


def test_a_rough_fit_is_written_and_named_as_wrong():
    """The utilisation follows the volume, but more steeply than the model's."""
    rows = week()[1]
    mean = {cell: np.mean([row[3] for row in rows if row[1] == cell]) for cell in CELLS}
    path = written([[*row[:3], 0.3 * row[3] ** 2 / mean[row[1]], row[4]] for row in rows])
    result = policies.calibrate(SCENARIO, path, out="fitted.toml")
    assert all("wrong utilisation" in verdict for verdict in verdicts(result))
    errors = result["errors"]["utilisation"]
    assert 0.2 < errors["after"] < 0.75 * errors["before"]
    assert Path("fitted.toml").exists()


def test_a_throughput_that_contradicts_the_utilisation_does_not_fit():
    result = policies.calibrate(SCENARIO, written(changed(THROUGHPUT, lambda mbps: mbps / 2)))
    assert verdicts(result) == ["wrong throughput"] * 3
    assert result["errors"]["throughput"]["after"] == pytest.approx(1, abs=0.15)


def test_counters_of_noise_give_no_scenario():
    draw = np.random.default_rng(0)
    path = written(changed(UTILISATION, lambda _: draw.uniform(0, 100)))
    result = policies.calibrate(SCENARIO, path, out="fitted.toml")
    assert verdicts(result) == ["no factor explains it"] * 3
    assert result["out"] is None
    assert not Path("fitted.toml").exists()


@pytest.mark.parametrize(
    ("column", "name", "factor", "keywords"),
    [
        (UTILISATION, "prb_utilisation", 0.01, {}),
        (UTILISATION, "RRU.PrbTotDl", 1, {}),
        (UTILISATION, "下行PRB平均利用率(%)", 1, {}),
        (UTILISATION, "PRB usage (%)", 0.01, {"utilisation_unit": "share"}),
        (UTILISATION, "busy", 1, {"utilisation_column": "Busy"}),
        (THROUGHPUT, "user_throughput_kbps", 1e3, {}),
        (THROUGHPUT, "Avg UE DL Thp (MB/s)", 1 / 8, {}),
        (THROUGHPUT, "DRB.UEThpDl", 1e3, {"throughput_unit": "kbit/s"}),
        (VOLUME, "served_mbit", 8e3, {}),
    ],
)
def test_other_names_and_units_give_the_same_readings(column, name, factor, keywords):
    header = [*HEADER[:column], name, *HEADER[column + 1 :]]
    path = written(changed(column, lambda value: value * factor), header=header)
    result = policies.calibrate(SCENARIO, path, **keywords)
    later = [row for row in week()[1] if row[0].day > 7 and row[1] == "north"]
    north = result["cells"]["north"]
    assert north["utilisation"]["measured"] == pytest.approx(np.mean([r[3] for r in later]) / 100)
    assert verdicts(result) == ["fits"] * 3


@pytest.mark.parametrize(
    ("column", "name", "factor", "flag"),
    [
        (UTILISATION, "PRB usage (%)", 0.01, "--utilisation-unit"),
        (UTILISATION, "PRB usage", 2.73, "--utilisation-unit"),
        (THROUGHPUT, "DRB.UEThpDl", 1, "--throughput-unit"),
        (THROUGHPUT, "DL PRB usage", 1, "--utilisation-column"),
        (VOLUME, "DL traffic", 1, "--volume-unit"),
    ],
)
def test_a_column_in_doubt_is_refused_with_its_flag(column, name, factor, flag):
    header = [*HEADER[:column], name, *HEADER[column + 1 :]]
    with pytest.raises(InputError, match=flag):
        policies.calibrate(SCENARIO, written(changed(column, lambda v: v * factor), header=header))


def test_missing_hours_and_cells_are_left_out_of_the_comparison():
    hidden, rows = week()
    draw = np.random.default_rng(0)
    rows = [row for row in rows if draw.random() > 0.1 and (row[1], row[0].day) != ("north", 5)]
    rows = [[row[0], row[1].replace("east", "far"), *row[2:]] for row in rows]
    rows = [[*row[:3], "N/A" if draw.random() < 0.2 else row[3], row[4]] for row in rows]
    with pytest.warns(ResultWarning) as caught:
        result = policies.calibrate(SCENARIO, written(rows))
    assert any('not in the scenario: "far"' in str(each.message) for each in caught)
    assert verdicts(result) == ["fits", "not checked", "fits"]
    assert result["cells"]["east"]["efficiency_factor"] == 1
    assert misses(result, hidden)[::2].max() < 0.1


def test_a_cumulative_volume_is_set_beside_the_hour_that_it_ends():
    hidden, rows = week()
    rows = [list(row) for row in rows]
    for its in (rows[first::3] for first in range(3)):
        for row, total in zip(its, list(accumulate(row[VOLUME] for row in its)), strict=True):
            row[VOLUME] = total
    result = policies.calibrate(SCENARIO, MeasuredLoad(written(rows), cumulative=True))
    assert misses(result, hidden).max() < 0.1
    assert result["errors"]["utilisation"]["after"] < 0.05


def test_rows_by_slice_add_up_to_their_cell():
    hidden, rows = week()
    rows = [
        [*row[:2], share * row[2], share * row[3], row[4], name]
        for row in rows
        for name, share in (("video", 0.73), ("web", 0.27))
    ]
    result = policies.calibrate(SCENARIO, written(rows, header=[*HEADER, "Slice"]))
    assert misses(result, hidden).max() < 0.1
    assert verdicts(result) == ["fits"] * 3


@pytest.mark.parametrize(
    ("reading", "keywords", "words"),
    [
        ({"days": 1}, {}, "others to check on"),
        ({}, {"fit_days": "1-7"}, "others to check on"),
        ({"scale": 2}, {}, "takes no such scale"),
        ({"cell_column": ""}, {}, "takes no such cell_column"),
        ({}, {"throughput_column": "speed"}, "--throughput-column must name one of"),
        ({}, {"throughput_column": "", "utilisation_column": ""}, "found no PRB utilisation"),
        ({}, {"throughput_column": "", "throughput_unit": "Mbps"}, "--throughput-column"),
        ({}, {"out": "counters.csv", "force": True}, "must end in .toml"),
        ({}, {"out": "s.toml"}, "exists already"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused_and_loses_nothing(reading, keywords, words):
    save_scenario(SCENARIO, "s.toml")
    load = MeasuredLoad(written(week()[1]), **reading)
    files = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(InputError, match=words):
        policies.calibrate("s.toml", load, **keywords)
    assert files == {path: path.read_bytes() for path in Path().iterdir()}


def test_the_command_names_the_cells_that_do_not_fit_and_prints_what_python_returns(capsys):
    save_scenario(SCENARIO, "s.toml")
    path = written(changed(UTILISATION, lambda _: 0, "$west$"))
    for flags in ["--plot", "fit.svg", "--out", "fitted.toml"], ["--json"]:
        with pytest.raises(SystemExit, match="0"):
            main(["calibrate", "s.toml", path, "--days", "2-7", "--fit-days", "2,3", *flags])
        printed = capsys.readouterr().out
        assert "--json" in flags or "2 of 3 cells" in printed
        assert "--json" in flags or "No factor explains it: $west$." in printed
    result = policies.calibrate("s.toml", MeasuredLoad(path, days="2-7"), fit_days="2,3")
    assert json.loads(printed) == result | {"format_version": 1}
    assert "<!-- $west$ -->" in Path("fit.svg").read_text()
    assert Path("fitted.toml").exists()


def test_the_fit_settles_where_some_cells_interfere_far_more_than_the_rest():
    document = SCENARIO.to_mapping()
    del document["radio"]["cell_radius_m"]
    places_m = 0, 15, 30, 45, 1500, 3000, 4500, 6000
    document |= {
        "cells": [{"name": f"c{x}", "x_m": x, "y_m": 0, "power_dbm": 43} for x in places_m],
        "area": {"polygon_m": [[-500, -500], [6500, -500], [6500, 500], [-500, 500]]},
        "providers": [{"name": "video", "arrival_rate": 6, "flow_size_mbit": 4}],
        "slices": [{"name": "video", "provider": "video", "mvno": "m", "max_flows": 12}],
    }
    document["area"]["within_m"] = 400
    hidden, rows = hidden_week(document, seed=0)
    result = policies.calibrate(document, written(rows))
    assert misses(result, hidden).max() < 0.1


def test_hidden_efficiencies_are_found_in_cells_that_are_full_for_hours():
    hidden, rows = hidden_week(SCENARIO, seed=4, level=4)
    assert np.mean([row[UTILISATION] > 95 for row in rows]) > 0.2
    result = policies.calibrate(SCENARIO, written(rows))
    assert misses(result, hidden).max() < 0.1
    assert verdicts(result) == ["fits"] * 3
