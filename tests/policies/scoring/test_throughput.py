"""Throughput SLAs, user throughput and PRB utilisation, against formulas and recorded flows."""

import copy
import csv
import math
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import policies
import ranslice_gym  # noqa: F401
from analytic import load_scenario
from tests.builders import mmck, scenario, shared_cells

TASKS = [("event", "lt"), ("control", "static")]
# A division that never changes gives the same at any period, and a long one takes fewer steps.
QUICK_TASKS = [({}, "lt"), ({"task": "control", "period_s": 20}, "static")]


def one_cell(channels=1, max_flows=60, load=0.25, **sla):
    """Each channel sends 40 Mbit/s, so a mean flow takes 2 s."""
    document = scenario((range(0, 20 * channels, 20),), load, max_flows, link_curve=[[0, 2]])
    document["providers"][0] |= sla
    return document


def percentiles(kpis):
    return [getattr(kpis, f"user_throughput_p{level}_mbps") for level in (5, 50, 95)]


@pytest.mark.parametrize(("task", "policy"), QUICK_TASKS)
@pytest.mark.parametrize("fixed_s", [None, 3])
def test_the_late_share_under_a_throughput_sla_matches_the_mm1_formula(task, policy, fixed_s):
    """A flow is late if it waits for over `fixed_s` plus three times its own service."""
    document = one_cell(max_delay_s=fixed_s, min_throughput_mbps=10)
    (score,) = policies.evaluate(document, policy, flows=100_000, **task)
    expected = 0.5 * math.exp(-0.25 * (fixed_s or 0)) * 0.5 / (0.5 + 3 * 0.25)
    assert score.network.late == pytest.approx(expected, abs=1.5 * score.half_width.network.late)
    assert score.half_width.network.late < 0.01
    assert load_scenario(document).format_version == 3


@pytest.mark.parametrize(("task", "policy"), QUICK_TASKS)
def test_user_throughput_matches_the_mm1_formula_and_finds_the_rate_of_a_lone_flow(task, policy):
    """With a wait W and a service S, it is 40 S / (S + W), and 40 for the 60% that do not wait."""
    options = task | {"method": "simulation", "flows": 300_000}
    (score,) = policies.evaluate(one_cell(load=0.2), policy, **options)
    wait_over_service = (0.4 / 0.05 - 1) / 0.6
    slowest, *rest = percentiles(score.network)
    spread = score.half_width.network.user_throughput_p5_mbps
    assert slowest == pytest.approx(40 / (1 + wait_over_service), abs=1.5 * spread)
    assert spread < 0.05 * slowest
    assert rest == pytest.approx([40, 40], rel=1e-3)


@pytest.mark.parametrize("rate_mbps", [10, 10.2, 100, 137])
def test_a_value_that_most_flows_share_is_found_wherever_it_lies_in_its_bin(rate_mbps):
    document = one_cell(load=rate_mbps / 400)
    document["radio"]["link_curve"] = [[0, rate_mbps / 20]]
    (score,) = policies.evaluate(document, "lt", method="simulation", flows=20_000)
    assert percentiles(score.network)[1:] == pytest.approx([rate_mbps] * 2, rel=1e-3)
    (score,) = policies.evaluate(document, "lt", flow_sizes="fixed", flows=20_000)
    assert score.network.delay_p50_s == pytest.approx(80 / rate_mbps, rel=1e-3)


@pytest.mark.parametrize(("task", "policy"), TASKS)
def test_a_replays_figures_are_those_of_its_recorded_flows(task, policy):
    document = shared_cells(1)
    document["providers"][0] |= {"min_throughput_mbps": 100, "max_delay_s": 0.05}
    document["providers"][1] |= {"min_throughput_mbps": 90}
    draw, names = np.random.default_rng(0), [each["name"] for each in document["slices"]]
    rows = [f"{n / 3},{draw.choice(names)},{draw.exponential(20)}" for n in range(3000)]
    Path("a.csv").write_text("\n".join(["time_s,slice,size_mbit", *rows]))
    given = {"task": task, "arrivals": "a.csv"}
    summary = policies.record_episode(document, policy, "out", horizon_s=1100, **given)
    with Path("out/flows.csv").open(encoding="utf-8-sig") as file:
        served = [row for row in csv.DictReader(file) if row["outcome"] == "served"]
    size_mbit, delay_s = np.array([[r["size_mbit"], r["delay_s"]] for r in served], float).T
    is_first = np.array([row["slice"] in names[::2] for row in served])
    is_late = delay_s > np.where(is_first, 0.05 + size_mbit / 100, size_mbit / 90)
    (score,) = policies.evaluate(document, policy, **given)
    assert summary["late"] == is_late.sum() > 50
    assert score.network.late == pytest.approx(is_late.mean())
    expected = np.percentile(size_mbit / delay_s, [5, 50, 95])
    assert percentiles(score.network) == pytest.approx(expected, rel=0.015)


def test_a_reward_function_is_told_which_flows_missed_their_rate():
    seen = []
    document = one_cell(min_throughput_mbps=10)
    env = gym.make(
        "RanSlice-v0", scenario=document, flow_sizes="fixed", reward=lambda t: seen.append(t) or 0.0
    )
    env.reset(seed=0, options={"horizon_s": 5000})
    for _ in range(1500):
        env.step(env.action_space.sample())
    ended = [(step.delay_s > 8, step.is_late) for step in seen if step.delay_s]
    assert set(ended) == {(False, False), (True, True)}


def test_a_reseeded_copy_keeps_the_deadlines_of_its_flows():
    env = gym.make("RanSliceControl-v0", scenario=one_cell(load=2, min_throughput_mbps=10))
    env.reset(seed=0)
    env.step(env.action_space.sample())
    branch, action = copy.deepcopy(env), env.action_space.sample()
    branch.np_random = np.random.default_rng(1)
    kept, other = ([each.step(action)[4] for _ in range(30)] for each in (env, branch))
    assert [i["arrived"][0] for i in kept] != [i["arrived"][0] for i in other]
    assert [i["delay_s"][0] for i in kept] == [i["delay_s"][0] for i in other]


@pytest.mark.parametrize(("task", "policy"), TASKS)
@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_prb_utilisation_is_the_carried_traffic_over_the_capacity(task, policy, method):
    (score,) = policies.evaluate(one_cell(2, 4, 0.8), policy, task=task, method=method)
    expected = 0.8 * (1 - mmck(0.8, 0.5, 2, 4)[2]) * 80 / (2 * 40)
    assert score.network.prb_utilisation == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("policy", ["best-static", "max-weight"])
@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_prb_utilisation_counts_borrowed_channels_at_their_own_width(policy, method):
    """Under a flat curve, each MHz in use sends 2 Mbit/s."""
    document = shared_cells(0)
    document["radio"]["link_curve"] = [[0, 2]]
    for slice_, (width, starts) in zip(
        document["slices"], [(10, [0]), (15, [10, 25])] * 2, strict=True
    ):
        slice_ |= {"channel_width_mhz": width, "channel_starts_mhz": starts, "max_flows": 3}
        slice_["min_channels"] = 2 if width == 10 else 1
    document["providers"][0] |= {"arrival_rate": 3, "flow_size_mbit": 20}
    document["providers"][1] |= {"arrival_rate": 0.2, "flow_size_mbit": 20}
    (score,) = policies.evaluate(document, policy, period_s=1, reslice=True, method=method)
    for kpis, carriers in [(score.network, 2), *((each, 1) for each in score.slices.values())]:
        expected = kpis.throughput_mbps / 2 / (40 * carriers)
        assert kpis.prb_utilisation == pytest.approx(
            expected, rel=1e-6 if method == "exact" else 0.08
        )
    assert score.slices["west-web"].prb_utilisation > 10 / 40, "it did not borrow"
