"""The event task's `info["cost"]`: the flows that violate an SLA."""

import csv
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import policies
from analytic import Network
from ranslice_gym import RanSliceEnv, RanSliceMultiAgentVectorEnv
from ranslice_gym.sb3 import RanSliceVecEnv
from tests.builders import with_slas

SCENARIO = with_slas("two-cells", 0.3, 2)


def test_the_cost_per_second_is_the_scores_share_of_violations():
    def lowest_first(snapshot):
        return np.zeros((len(snapshot.flows), 6))

    (score,) = policies.evaluate(SCENARIO, lowest_first, method="simulation", flows=200_000)
    envs = gym.make_vec("RanSlice-v0", 64, scenario=SCENARIO, horizon_s=1e6)
    envs.reset(seed=0)
    infos = [envs.step(np.zeros((64, 6)))[4] for _ in range(5000)]
    share = sum(info["cost"].sum() for info in infos) / sum(info["dt"].sum() for info in infos)
    assert share == pytest.approx(score.sla_violations.value, rel=0.03)
    assert share > 0.05


@pytest.mark.parametrize("options", [{}, {"load_profile": [(0, 3), (10, 1)], "fidelity": "flow"}])
def test_the_control_task_counts_the_same_violations_in_each_period(options):
    options = options | {"scenario": SCENARIO, "horizon_s": 20}
    env, control = RanSliceEnv(**options), gym.make("RanSliceControl-v0", reslice=False, **options)
    env.reset(seed=0), control.reset(seed=0)
    by_period = [control.step(np.ones(6))[4] for _ in range(40)]
    total, truncated = 0, False
    while not truncated:
        *_, truncated, info = env.step(np.ones(6, np.float32))
        total += info["cost"]
    assert total == pytest.approx(sum(info["cost"] * info["dt"] for info in by_period))
    assert total > 0


def test_starving_a_flow_does_not_hide_it():
    env = RanSliceEnv(SCENARIO, idle=True, horizon_s=300)
    env.reset(seed=0)
    total, truncated = 0, False
    while not truncated:
        *_, truncated, info = env.step(-np.ones(6))
        total += info["cost"]
    assert total / 300 == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("options", [{}, {"credit": True}, {"reward": lambda step: 0.0}])
def test_every_form_gives_the_same_cost(options):
    single = RanSliceEnv(SCENARIO)
    vector = gym.make_vec("RanSlice-v0", 2, scenario=SCENARIO, threads=2, **options)
    adapter = RanSliceVecEnv(2, SCENARIO, **options)
    agents = RanSliceMultiAgentVectorEnv(2, SCENARIO, rewards="shared", **options)
    single.reset(seed=1), vector.reset(seed=0), adapter.seed(0), adapter.reset()
    agents.reset(seed=0)
    costs = [single.step(np.ones(6))[4]["cost"] for _ in range(200)]
    assert max(costs) > 0
    for cost in costs:
        assert vector.step(np.ones((2, 6)))[4]["cost"][1] == cost
        assert adapter.step(np.ones((2, 6)))[3][1]["cost"] == cost
        assert agents.step(np.ones((2, 2, 3)))[4]["cost"][1].sum() == pytest.approx(cost)


@pytest.mark.parametrize("task", ["event", "control", "quota"])
def test_a_recordings_costs_count_its_blocked_and_late_flows(task):
    scenario, policy = with_slas("congested", 1.0), "lt" if task == "event" else "static"
    scenario["slices"] = [slice_ | {"mvno": "mvno1"} for slice_ in scenario["slices"]]
    rate = Network(scenario).arrival_rate.sum()
    policies.record_episode(scenario, policy, "out", task=task, horizon_s=20)
    with Path("out/flows.csv").open(encoding="utf-8-sig") as file:
        violations = sum(
            flow["outcome"] == "blocked" or float(flow["ended_s"] or 20) - float(flow["time_s"]) > 1
            for flow in csv.DictReader(file)
        )
    with np.load("out/transitions.npz") as steps:
        costs = steps["costs"] * (1 if task == "event" else steps["dt"])
    assert costs.sum() * rate == pytest.approx(violations)
    assert violations > 0
