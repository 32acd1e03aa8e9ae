import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from stable_baselines3 import PPO

import policies
from analytic import InputError, MethodError, ResultWarning
from tests.builders import changed, mmck, one_carrier, with_slas
from tests.stored.comparing import run

# `one_carrier` serves a flow of the mean size in this time.
FLOW_S = 0.25
SIMULATED = {"task": "quota", "method": "simulation", "fidelity": "averaged", "period_s": 5}
CHOOSING = {"scheduler_choices": ["fifo", "soonest-end"], "admission_control": True}
SIGMA = np.sqrt(np.log(2))
SERVICE_TIMES = {
    "exponential": stats.expon(scale=FLOW_S),
    "lognormal": stats.lognorm(SIGMA, scale=FLOW_S * np.exp(-(SIGMA**2) / 2)),
    "fixed": stats.uniform(FLOW_S * 0.9999, FLOW_S * 0.0002),
}


def mg1_delay_s(scheduler, load, service):
    """Processor sharing, Pollaczek and Khinchine's formula, or that of Schrage and Miller."""
    rate = load / FLOW_S
    if scheduler == "round-robin":
        return FLOW_S / (1 - load)
    if scheduler == "fifo":
        return FLOW_S + rate * service.moment(2) / (2 * (1 - load))
    sizes_s = np.unique(np.r_[0, service.ppf(np.linspace(0, 1 - 1e-7, 200_000)), 0:50:0.001])
    below = service.cdf(sizes_s)
    free = 1 - rate * cumulative_trapezoid(sizes_s, below, initial=0)
    squares = cumulative_trapezoid(sizes_s**2, below, initial=0) + sizes_s**2 * (1 - below)
    delays_s = rate * squares / (2 * free**2) + cumulative_trapezoid(1 / free, sizes_s, initial=0)
    return cumulative_trapezoid(delays_s, below)[-1]


def lone_queue(load, max_flows, sizes="exponential", **keys):
    shape = {"flow_sizes": sizes} | ({"flow_size_cv": 1} if sizes == "lognormal" else {})
    return one_carrier({"max_flows": max_flows} | keys, arrival_rate=load / FLOW_S, **shape)


def assert_agrees(score, figure, expected):
    """Within about four standard errors, which must be small enough to tell schedulers apart."""
    half_width = getattr(score.half_width.network, figure)
    assert half_width < 0.05 * expected
    assert abs(getattr(score.network, figure) - expected) < 2 * half_width + 1e-3 * expected


def limiting(limit, max_flows):
    entry = (2 * limit - 1) / max_flows - 1
    return lambda snapshot: np.tile([-1, 1, entry], (len(snapshot.flows), 1))


@pytest.mark.usefixtures("_without_gap")
@pytest.mark.parametrize("sizes", SERVICE_TIMES)
@pytest.mark.parametrize("scheduler", ["round-robin", "fifo", "soonest-end"])
@settings(max_examples=3)
@given(percent=st.integers(30, 65))
def test_the_schedulers_have_the_mean_delays_of_the_mg1_queue(scheduler, sizes, percent):
    document = lone_queue(percent / 100, 60, sizes, scheduler=scheduler)
    (score,) = policies.evaluate(document, "static", flows=150_000, seed=percent, **SIMULATED)
    expected_s = mg1_delay_s(scheduler, percent / 100, SERVICE_TIMES[sizes])
    assert_agrees(score, "delay_s", expected_s)


@pytest.mark.usefixtures("_without_gap")
@settings(max_examples=8)
@given(st.integers(90, 200), st.integers(1, 5), st.sampled_from(["round-robin", "fifo"]))
def test_an_admission_limit_blocks_as_the_mm1k_queue_does(percent, limit, scheduler):
    document = lone_queue(percent / 100, 10, scheduler=scheduler)
    options = SIMULATED | {"flows": 100_000, "admission_control": True}
    (score,) = policies.evaluate(document, limiting(limit, 10), **options)
    delay_s, _, blocking = mmck(percent / 100 / FLOW_S, 1 / FLOW_S, 1, limit)
    assert_agrees(score, "blocking", blocking)
    assert_agrees(score, "delay_s", delay_s)
    assert_agrees(score, "throughput_mbps", 36 * percent / 100 * (1 - blocking))


@pytest.mark.usefixtures("_without_gap")
@pytest.mark.parametrize("case", ["soonest-end", "limit"])
def test_intervals_hold_the_formulas_where_the_balance_of_counts_fails(case):
    document, policy, options = lone_queue(0.7, 40), limiting(4, 40), {"admission_control": True}
    truth_s = mmck(0.7 / FLOW_S, 1 / FLOW_S, 1, 4)[0]
    if case != "limit":
        policy, options = "static", {"flow_scheduler": case}
        truth_s = mg1_delay_s(case, 0.7, SERVICE_TIMES["exponential"])
    held = 0
    for seed in range(20):
        (score,) = policies.evaluate(
            document, policy, flows=20_000, seed=seed, **SIMULATED | options
        )
        held += abs(score.network.delay_s - truth_s) <= score.half_width.network.delay_s
    assert held >= 17


@pytest.mark.usefixtures("_without_gap")
def test_an_interval_holds_the_blocking_of_a_limit_that_is_seldom_reached():
    options = SIMULATED | {"flows": 10_000, "admission_control": True}
    for seed in range(6):
        (score,) = policies.evaluate(lone_queue(0.8, 40), limiting(30, 40), seed=seed, **options)
        error = score.network.blocking - mmck(0.8, 1, 1, 30)[2]
        assert abs(error) <= score.half_width.network.blocking


@pytest.mark.parametrize(
    ("scheduler", "sla", "is_solved"),
    [
        ("fifo", {}, True),
        ("earliest-deadline", {"max_delay_s": 1}, True),
        ("earliest-deadline", {"min_throughput_mbps": 5}, False),
        ("soonest-end", {}, False),
        (lambda flows: 0, {}, False),
    ],
)
def test_solvers_step_aside_for_a_scheduler_that_reads_sizes(scheduler, sla, is_solved):
    document = one_carrier({}, arrival_rate=2, **sla)
    options = {"task": "quota", "fidelity": "averaged", "flow_scheduler": scheduler}
    options |= {"ratio_step": 50, "flows": 2_000}
    (score,) = policies.evaluate(document, "best-static", **options)
    assert (score.method == "exact", score.gap is not None) == (is_solved, is_solved)
    json.dumps(score.to_json())
    if is_solved:
        assert score.network.delay_s == pytest.approx(mmck(2, 4, 1, 8)[0], rel=1e-4)
        return
    with pytest.raises(MethodError, match="schedulers that do not read"):
        policies.evaluate(document, "best-static", method="exact", **options)
    with pytest.raises(InputError, match='"optimal" needs schedulers'):
        policies.evaluate(document, "optimal", **options)


def test_the_command_takes_a_function_from_a_file(capsys):
    Path("mine.py").write_text("def oldest(flows):\n    return flows.age_s.argmax()\n")
    results = []
    for scheduler in ("mine.py:oldest", "fifo"):
        line = "evaluate one-gnb --task quota --policy static --flows 3000 --flow-scheduler"
        results += run(capsys, *line.split(), scheduler)["results"]
    assert [result["task"]["flow_scheduler"] for result in results] == ["oldest", "fifo"]
    assert results[0]["network"]["delay_p95_s"] == results[1]["network"]["delay_p95_s"]


@pytest.mark.usefixtures("_without_gap")
@pytest.mark.parametrize("keywords", [{"task": "event"}, {"task": "control"}])
def test_scoring_in_another_task_says_that_the_key_has_no_effect(keywords):
    with pytest.warns(ResultWarning, match="no effect outside the quota task"):
        policies.evaluate(changed("two-cells", scheduler="soonest-end"), "lt", **keywords)


@pytest.mark.usefixtures("_short_probes")
@pytest.mark.filterwarnings("ignore:.*starves")
def test_a_model_keeps_its_choices_and_a_baseline_beside_it_has_the_scenarios_own():
    env = gym.make("RanSliceQuota-v0", observations="counts", period_s=0.5, **CHOOSING)
    model, options = PPO("MlpPolicy", env, seed=0), {"fidelity": "averaged", "flows": 3_000}
    static, learned = policies.evaluate("two-cells", ["static", model], **options)
    assert (static.method, static.isolation_cost) == ("exact", pytest.approx(2.1582, rel=0.003))
    assert (learned.method, learned.gap, learned.task.admission_control) == (
        "simulation",
        None,
        True,
    )
    policies.record_episode("two-cells", model, "day", horizon_s=5)
    assert np.load("day/transitions.npz")["actions"].shape == (10, 16)
    assert "admission_limit" in Path("day/periods.csv").read_text()
    env.reset(seed=0)
    rule = policies.load_policy("static", "two-cells", task="quota")
    info = env.step(rule.act(env.unwrapped.snapshot())[0])[4]
    assert info["admission_limit"].tolist() == env.unwrapped.network.max_flows.tolist()
    assert info["scheduler_choice"].tolist() == [2] * 4


@pytest.mark.usefixtures("_short_curve")
@pytest.mark.filterwarnings("ignore::analytic.ResultWarning")
@pytest.mark.parametrize("network", ["mlp", pytest.param("cells", marks=pytest.mark.slow)])
def test_train_learns_with_choices_and_what_gives_only_ratios_refuses_them(network):
    scenario, options = with_slas("two-cells", 2, 5), {"task": "quota", "steps": 1} | CHOOSING
    tiny = {"network": network, "hyperparameters": {"n_envs": 8}, "report": False}
    policies.train(scenario, out="run", flow_scheduler="fifo", **options | tiny)
    stored = json.loads(Path("run/agent.json").read_text())
    assert (stored["format_version"], stored["training"]["algo"]) == (4, "ppo")
    (score,) = policies.evaluate(scenario, "run", flows=1_000)
    assert score.task.scheduler_choices == ("fifo", "soonest-end")
    assert (score.task.flow_scheduler, score.task.admission_control) == ("fifo", True)
    with pytest.raises(InputError, match="acts with scheduler_choices"):
        policies.export_agent("run", "agent.onnx")
    with pytest.raises(InputError, match="branch-pi cannot go with scheduler_choices"):
        policies.train(scenario, algo="branch-pi", **options)
    with pytest.raises(InputError, match="its admission control is True"):
        policies.train(scenario, start_from="run", admission_control=False, steps=1, **tiny)
    with pytest.raises(InputError, match="flow_scheduler names"):
        policies.train(scenario, task="quota", flow_scheduler=lambda flows: 0)
