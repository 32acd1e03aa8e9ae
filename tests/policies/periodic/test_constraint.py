"""The spectrum that a policy holds, and holding the least of it under a limit on violations."""

import gymnasium as gym
import numpy as np
import pytest

import policies
from analytic import InputError, Network, ResultWarning
from policies.periodic import tuning
from policies.periodic.trainer import Multiplier
from policies.periodic.tuning import Simulated, Tuning
from policies.training.learner import load_checkpoint
from ranslice_cli.main import main
from ranslice_gym import ControlTask
from tests.builders import mmck, one_carrier, with_slas

pytestmark = pytest.mark.usefixtures("_without_gap")

CONTROL, QUOTA = {"period_s": 0.5, "reslice": True}, {"task": "quota", "period_s": 0.5}


def light():
    document = with_slas("two-cells", 1, 30)
    for provider in document["providers"]:
        provider["arrival_rate"] /= 4
    return document


@pytest.mark.parametrize(
    ("env_id", "options", "policy"),
    [("RanSliceControl-v0", CONTROL, "max-weight"), ("RanSliceQuota-v0", QUOTA, "hard")],
)
def test_the_spectrum_held_is_minus_the_mean_reward_by_every_method(env_id, options, policy):
    exact, simulated = (
        policies.evaluate("two-cells", policy, method=method, flows=20_000, **options)[0]
        for method in ("exact", "simulation")
    )
    error = abs(simulated.network.spectrum - exact.network.spectrum)
    assert error <= 1.5 * simulated.half_width.network.spectrum + 1e-9
    assert sum(own.spectrum for own in exact.tenants.values()) == pytest.approx(
        exact.network.spectrum
    )
    envs = gym.make_vec(env_id, 100, reward="spectrum", period_s=0.5, horizon_s=1e4)
    acting = policies.load_policy(policy, "two-cells", task=exact.task.name)
    envs.reset(seed=0)
    rewards = [envs.step(acting.act(envs.snapshot()))[1] for _ in range(60)]
    assert -np.mean(rewards[20:]) == pytest.approx(exact.network.spectrum, abs=0.03)


def test_only_a_periodic_task_shows_it_and_beside_the_violations(capsys):
    assert policies.evaluate("two-cells", "lt")[0].network.spectrum is None
    with pytest.raises(SystemExit, match="0"):
        main(["evaluate", "one-gnb", "--task=quota", "--policy=static", "--flows=5000"])
    header = capsys.readouterr().out.splitlines()[1].split()
    assert header[header.index("SLA") :] == ["SLA", "worst", "tenant's", "spectrum"]


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        (CONTROL | {"max_violations": 2}, "such as 0.02"),
        (CONTROL | {"max_violations": float("nan")}, "between 0 and 1"),
        (CONTROL | {"max_violations": 0.1, "reward": "sla"}, "goes with no other"),
        (CONTROL | {"max_violations": 0.1, "algo": "sac"}, "Use ppo"),
        ({"max_violations": 0.1}, "control and quota tasks"),
    ],
)
def test_a_limit_that_cannot_apply_is_refused(keywords, complaint):
    with pytest.raises(InputError, match=complaint):
        policies.train(light(), **keywords)


def test_a_limit_needs_an_sla():
    with pytest.raises(InputError, match="needs an SLA"):
        policies.train("two-cells", **CONTROL, max_violations=0.1)


def test_the_multiplier_settles_where_the_scored_agent_is_just_within_the_limit():
    """Here violations fall with the price, and training sees twice as many as a score does."""
    multiplier, scored = Multiplier(0.01, 10_000), 0.0
    for step in range(1, 10_001):
        scored = 0.02 / (1 + multiplier.updated(2 * scored, 0.5) / 20)
        if step % 500 == 0:
            multiplier.review(scored)
    assert 0.008 < scored < 0.01


@pytest.mark.usefixtures("_short_curve")
def test_a_run_resumes_with_its_multiplier_and_warns_of_a_limit_that_it_misses(monkeypatch):
    monkeypatch.setattr(tuning, "_BUDGET", 1e5)
    options = CONTROL | {"max_violations": 1e-4, "hyperparameters": {"n_envs": 8}, "out": "run"}
    scenario = with_slas("two-cells", 0.3, 5)
    run = policies.train(scenario, steps=1_000, report=False, **options)
    first = load_checkpoint(run.folder).tensors["policy/multiplier"][0]
    assert "--reward spectrum" in policies.load_policy("run", scenario).training["command"]
    with pytest.warns(ResultWarning, match="over the limit of 0.01%"):
        policies.train(steps=1_100, out="run", resume=True, flows=2_000)
    assert load_checkpoint(run.folder).tensors["policy/multiplier"][0] >= first > 0.5


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        pytest.param(CONTROL, 500_000, marks=pytest.mark.slow),
        pytest.param(QUOTA, 1_000_000, marks=pytest.mark.release),
    ],
    ids=["control", "quota"],
)
def test_a_controller_and_best_static_keep_the_limit_on_less_spectrum(options, steps):
    run = policies.train(
        light(), **options, max_violations=0.1, steps=steps, flows=100_000, out="run"
    )
    scores = {score.policy: score for score in run.scores}
    for name in ("agent", "best-static"):
        assert scores[name].sla_violations.value < 0.1 + scores[name].sla_violations.half_width
        assert scores[name].network.spectrum < 0.8 * scores["proportional"].network.spectrum


@pytest.mark.slow
def test_tuning_under_a_daily_load_sees_the_violations_of_slow_flows():
    options = ControlTask.parse(CONTROL | {"reward": "sla"})
    resources = options.task.resources(Network("three-services"))
    judge = Simulated(Tuning.of(resources, options, 1))
    (score,) = policies.evaluate("three-services", "static", flows=100_000, **CONTROL)
    judged = judge.per_second(resources.own_decision()).sum()
    assert judged == pytest.approx(score.sla_violations.value, rel=0.15)


def test_the_constrained_best_static_is_near_the_least_spectrum_of_a_closed_form(monkeypatch):
    """A slice alone on a share x of 36 Mbit/s is an M/M/1/8 queue, and nothing is ever late."""
    monkeypatch.setattr(tuning, "_BUDGET", 2.5e6)
    document = one_carrier({}, {}, max_delay_s=1e4)
    document["providers"][1]["arrival_rate"] = 0.2
    (score,) = policies.evaluate(
        document, "best-static", task="quota", max_violations=0.03, flows=200_000
    )
    caps = np.arange(1, 51) / 100
    first, second = ([mmck(rate, 4 * cap, 1, 8)[2] for cap in caps] for rate in (1, 0.2))
    least = np.add.outer(caps, caps)[np.add.outer(first, second) / 2 <= 0.03].min()
    assert least - 0.01 <= score.network.spectrum <= least + 0.025
    assert score.sla_violations.value < 0.03 + score.sla_violations.half_width


def test_a_limit_that_nothing_keeps_gives_the_fewest_violations(monkeypatch):
    monkeypatch.setattr(tuning, "_BUDGET", 1e6)
    options = {"task": "quota", "fidelity": "averaged", "flows": 100_000}
    (static,) = policies.evaluate("one-gnb", "static", **options)
    (best,) = policies.evaluate("one-gnb", "best-static", max_violations=1e-4, **options)
    assert best.sla_violations.value < static.sla_violations.value
