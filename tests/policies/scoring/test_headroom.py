"""What `capacity` tells of each cell, and of the users who are late in an empty network."""

import math
from pathlib import Path

import pytest
from scipy.optimize import brentq

import policies
from analytic import Network, ResultWarning, save_scenario
from ranslice_cli.main import main
from ranslice_gym import MeasuredLoad

SHARES, MAX_FLOWS = {"a": 0.5, "b": 0.4, "c": 0.1}, 4


def apart(**provider):
    """Three cells of one channel each, which do not interfere."""
    channel = {"provider": "p", "mvno": "m", "max_flows": MAX_FLOWS, "channel_width_mhz": 5}
    return {
        "radio": {"cell_radius_m": 900, "noise_rise_db": 9},
        "cells": [
            {"name": name, "x_m": 2000 * n, "y_m": 0, "power_dbm": 46}
            for n, name in enumerate(SHARES)
        ],
        "providers": [
            {"name": "p", "arrival_rate": 4, "flow_size_mbit": 2, "cell_shares": SHARES} | provider
        ],
        "slices": [
            channel | {"name": name, "cell": name, "channel_starts_mhz": [5 * n]}
            for n, name in enumerate(SHARES)
        ],
    }


def test_a_cell_reaches_the_limit_where_the_mm1k_formula_says():
    (result,) = policies.capacity(apart(), "random", max_violations=0.02)
    load = brentq(lambda r: r**MAX_FLOWS / sum(r**n for n in range(MAX_FLOWS + 1)) - 0.02, 0, 1)
    for name, cell in result.cells.items():
        multiple = load * Network(apart()).clear_rate_mbps[0] / (8 * SHARES[name])
        assert cell["low"] / 1.03 < multiple < cell["high"] * 1.03
        assert cell["multiple"] == (None if name == "c" else pytest.approx(multiple, rel=0.05))
        assert (cell["busy_hour"], cell["busy_mbps"]) == (None, pytest.approx(8 * SHARES[name]))
    assert result.cells["a"]["violations"] > 0.02 > result.cells["b"]["violations"]
    assert result.late_alone is None


def test_each_cell_has_the_busy_hour_of_its_own_counters():
    busy = {"a": 9, "b": 21, "c": 0}
    rows = [
        f"2024-03-0{day} {hour}:00,{name},{day * (1 + 2 * (hour == busy[name]))}\n"
        for day in (1, 2, 3, 4)
        for hour in range(7 * (day == 1), 24)
        for name in busy
    ]
    Path("load.csv").write_text("time,cell,DL rate (Mbit/s)\n" + "".join(rows))
    load = MeasuredLoad("load.csv", days="1,3")
    (result,) = policies.capacity(
        apart(), "random", max_violations=0.05, measured_load=load, flows=5000
    )
    assert {name: cell["busy_hour"] for name, cell in result.cells.items()} == busy
    # The first day begins at 7:00.
    mbps = [cell["busy_mbps"] for cell in result.cells.values()]
    assert mbps == pytest.approx([6, 6, 9], rel=0.01)


def test_a_daily_load_gives_its_peak_as_the_busy_hour():
    document = apart(daily_load=[1] * 19 + [2] + [1] * 4)
    (result,) = policies.capacity(document, "random", max_violations=0.05, flows=5000)
    assert (result.cells["b"]["busy_hour"], result.cells["b"]["busy_mbps"]) == (19, 6.4)


def test_exponential_flows_at_the_mean_rate_are_late_alone_by_the_formula():
    document = apart(max_delay_s=0.8)
    (result,) = policies.capacity(document, "random", max_violations=0.3, flows=5000)
    expected = math.exp(-0.8 * Network(document).clear_rate_mbps[0] / 2)
    assert result.late_alone == {"p/m": pytest.approx(expected)}


@pytest.mark.filterwarnings("ignore", category=ResultWarning)
@pytest.mark.parametrize(
    "provider",
    [
        {"min_throughput_mbps": 8},
        {"max_delay_s": 0.25, "flow_sizes": "fixed"},
        {"max_delay_s": 0.1, "min_throughput_mbps": 10, "flow_sizes": "lognormal"},
        {"max_delay_s": 0.5, "flow_sizes": "pareto", "flow_size_cv": 0.7},
    ],
)
@pytest.mark.parametrize("task", ["event", "quota"])
def test_the_flows_that_are_late_alone_are_those_that_a_nearly_empty_run_counts(provider, task):
    how = {"task": task, "fidelity": "flow"} | ({"period_s": 100} if task == "quota" else {})
    policy = "static" if task == "quota" else "random"
    (result,) = policies.capacity(apart(**provider), policy, max_violations=0.6, flows=2000, **how)
    (score,) = policies.evaluate(apart(arrival_rate=0.004, **provider), policy, flows=40_000, **how)
    assert 0.03 < result.late_alone["p/m"] == pytest.approx(score.network.late, abs=0.01)


def test_the_command_lists_the_worst_cell_first_and_tells_who_is_late_alone(capsys):
    save_scenario(apart(max_delay_s=0.8), "s.toml")
    with pytest.raises(SystemExit, match="0"):
        main(["capacity", "s.toml", "--policy=random", "--max-violations=0.3", "--flows=20000"])
    *_, first, second, third, _, last = capsys.readouterr().out.splitlines()
    assert [row[0] for row in (first, second, third)] == ["a", "b", "c"]
    share = math.exp(-0.8 * Network("s.toml").clear_rate_mbps[0] / 2)
    assert last.startswith("Even in an empty network")
    assert f"{share:.2%} of p/m" in last
