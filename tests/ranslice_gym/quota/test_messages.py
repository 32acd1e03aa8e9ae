"""A sample of the small periodic messages must give what following every one of them gives."""

import gymnasium as gym
import numpy as np
import pytest

import policies
from analytic import load_scenario
from ranslice_gym import QuotaTask

OPEN = np.float32([-1, 1] * 4)
MACHINES = [0, 2]


def two_cells(devices=3, **machines):
    """Machines take 4% of each cell, and slow the files by 8%.

    Unequal shares keep the two cells' messages from meeting either always or never.
    """
    machines = {"arrival_rate": 600, "flow_size_mbit": 0.02, "max_delay_s": 0.02} | machines
    machines["cell_shares"] = {"c0": 0.47, "c1": 0.53}
    return load_scenario(
        {
            "format_version": 3,
            "fidelity": "flow",
            "radio": {"prbs": 106},
            "cells": [{"name": f"c{n}", "x_m": 500 * n, "y_m": 0, "power_dbm": 46} for n in (0, 1)],
            "providers": [
                {"name": "machines", "flow_sizes": "fixed", "devices": devices} | machines,
                {"name": "files", "arrival_rate": 3, "flow_size_mbit": 15, "max_delay_s": 0.5},
            ],
            "slices": [
                {"name": f"{name}{n}", "cell": f"c{n}", "provider": name, "mvno": "m"}
                | {"priority": priority, "max_flows": 8}
                for n in (0, 1)
                for name, priority in (("machines", 1), ("files", 0))
            ],
        }
    )


def totals(scenario, actions, **options):
    """Of eight episodes, by slice, and the arrivals of each period."""
    envs = gym.make_vec("RanSliceQuota-v0", 8, scenario=scenario, horizon_s=1e6, **options)
    envs.reset(seed=0)
    infos = [envs.step(np.tile(action, (8, 1)))[4] for action in actions]
    keys = "arrived", "late", "blocked", "served_mbit", "prb_utilisation", "active_users"
    sums = {key: np.sum([info[key] for info in infos], axis=(0, 1)) for key in keys}
    return sums, np.array([info["arrived"] for info in infos])


@pytest.mark.parametrize(
    "options",
    [{}, {"fidelity": "averaged"}, {"load_profile": [(0, 1), (7, 0), (15, 1.5)]}],
    ids=str,
)
def test_a_sample_gives_the_reports_of_all_messages(options):
    (every, arrivals), (sampled, counted) = (
        totals(two_cells(), [OPEN] * 600, every_message=every, **options) for every in (None, False)
    )
    assert not np.array_equal(sampled["active_users"], every["active_users"])
    for key, exact in every.items():
        assert sampled[key] == pytest.approx(exact, rel=0.04, abs=5 * (key == "late")), key
    if "load_profile" not in options:
        assert abs(counted - arrivals).max() <= 1


def test_messages_that_a_controller_holds_back_are_all_followed():
    paused = OPEN.copy()
    paused[1] = -1
    actions = ([OPEN] * 19 + [paused]) * 10
    every, sampled = (totals(two_cells(), actions, every_message=e)[0] for e in (True, False))
    # In each of 80 pauses 28.2 messages come. Eight wait and are late, and the others are blocked.
    assert every["blocked"][0] == pytest.approx(80 * 20.2, rel=0.05)
    for key in ("late", "blocked"):
        assert sampled[key][MACHINES] == pytest.approx(every[key][MACHINES], rel=0.02)


@pytest.mark.parametrize(
    "machines",
    [
        {"max_delay_s": 1e-4},
        {"flow_sizes": "exponential"},
        {"flow_size_mbit": 0.5, "arrival_rate": 20},
    ],
    ids=str,
)
def test_messages_that_may_be_late_or_are_not_small_are_never_skipped(machines):
    every, sampled = (
        totals(two_cells(**machines), [OPEN] * 50, every_message=e)[0] for e in (True, False)
    )
    np.testing.assert_equal(sampled, every)


def test_scores_take_a_sample_unless_told_not_to_and_it_moves_no_figure():
    sampled, every = (
        policies.evaluate(two_cells(), "static", task="quota", flows=300_000, **options)[0]
        for options in ({}, {"every_message": True})
    )
    assert sampled.isolation_cost != every.isolation_cost
    for name, kpis in every.tenants.items():
        for key in ("delay_s", "delay_p95_s", "violations", "prb_utilisation", "throughput_mbps"):
            assert getattr(sampled.tenants[name], key) == pytest.approx(
                getattr(kpis, key), rel=0.02 if key == "delay_s" else 0.04
            )
    assert sampled.network.delay_p99_s == pytest.approx(every.network.delay_p99_s, rel=0.05)


def test_only_the_released_id_and_recordings_follow_every_message(tmp_path):
    def users(env_id, **options):
        env = gym.make(env_id, scenario=two_cells(), action_mode="ratios", **options)
        env.reset(seed=0)
        return [env.step(OPEN)[4]["active_users"][0] for _ in range(30)]

    assert users("RanSliceQuota-v0") == users("RanSliceQuota-v1", every_message=True)
    assert users("RanSliceQuota-v1") == users("RanSliceQuota-v0", every_message=False)
    assert users("RanSliceQuota-v1") != users("RanSliceQuota-v0")
    policies.record_episode(two_cells(), "static", "day", task=QuotaTask(), horizon_s=5)
    rows = (tmp_path / "day" / "flows.csv").read_text().count("machines")
    assert rows == pytest.approx(5 * 600, abs=10)
