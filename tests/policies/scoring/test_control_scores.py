import math
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import policies
from analytic import InputError, MethodError, Network, ResultWarning, load_scenario
from policies import evaluate
from policies.control import baselines
from policies.periodic import tuning
from ranslice_gym import ControlTask, MeasuredLoad
from ranslice_gym.sb3 import RanSliceControlVecEnv
from tests.builders import changed, mmck, scenario, shared_cells, with_slas

pytestmark = pytest.mark.usefixtures("_short_probes")

NAMES = ["static", "best-static", "max-weight", "lookahead", "optimal"]
TASK = {"period_s": 0.5, "reslice": True}


def rolled_out(envs, decide, steps=1200):
    """The mean cost in the environment itself, and its standard error."""
    observations, rewards = envs.reset(), []
    for _ in range(steps):
        observations, reward, *_ = envs.step(decide(observations))
        rewards.append(envs.get_original_reward() if isinstance(envs, VecNormalize) else reward)
    costs = 1 - np.mean(rewards[100:], axis=0, dtype=float)
    return costs.mean(), costs.std() / math.sqrt(len(costs))


@pytest.mark.parametrize(
    ("period_s", "reslice", "costs"),
    [
        (0.1, True, [3.0807, 1.8799, 1.123, 1.074, 1.0507]),
        (0.5, True, [3.0807, 1.8799, 1.462, 1.376, 1.3004]),
        (0.5, False, [3.0807, 2.9071, 2.861, 2.850, 2.8263]),
    ],
)
def test_two_cells_matches_a_separate_implementation(period_s, reslice, costs):
    scores = evaluate("two-cells", NAMES, period_s=period_s, reslice=reslice)
    assert {score.method for score in scores} == {"exact"}
    for score, cost, tolerance in zip(
        scores, costs, [0.003, 0.003, 0.01, 0.01, 0.003], strict=True
    ):
        assert score.isolation_cost == pytest.approx(cost, rel=tolerance)
    assert scores[-1].gap.lower_bound == pytest.approx(scores[-1].isolation_cost, rel=1e-4)
    assert [scores[n].gap_closed.value for n in (1, -1)] == pytest.approx([0, 1], abs=1e-6)


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(n, marks=pytest.mark.release) for n in range(4, 8))]
)
@pytest.mark.usefixtures("_without_gap")
def test_simulation_agrees_with_the_exact_scores(seed):
    document = shared_cells(seed, hot_spots=seed % 2)
    task = {"period_s": [0.07, 0.5, 3][seed % 3], "reslice": seed % 4 != 2}
    names = ["best-static", "lt", "max-weight", "optimal"]
    exact = evaluate(document, names, method="exact", seed=seed, **task)
    simulated = evaluate(document, names, method="simulation", flows=100_000, seed=seed, **task)
    assert exact[-1].isolation_cost <= min(score.isolation_cost for score in exact) * (1 + 1e-6)
    for solved, found in zip(exact, simulated, strict=True):
        spread, moves = found.half_width, found.reassignments_per_event
        assert found.isolation_cost == pytest.approx(
            solved.isolation_cost, abs=2 * spread.isolation_cost
        )
        assert moves.value == pytest.approx(
            solved.reassignments_per_event.value, abs=2 * moves.half_width + 1e-9
        )
        for key in ("delay_s", "service_s", "blocking"):
            expected = pytest.approx(
                getattr(solved.network, key), abs=2 * getattr(spread.network, key)
            )
            assert getattr(found.network, key) == expected


def test_a_short_period_approaches_the_optimum_of_the_event_task():
    document = scenario(load=2.5)
    (by_event,) = evaluate(document, "optimal", idle=True)
    (by_period,) = evaluate(changed(document, min_channels=0), "optimal", period_s=0.001)
    assert by_event.isolation_cost < by_period.isolation_cost < 1.003 * by_event.isolation_cost


def test_a_limit_makes_a_slice_a_queue_with_fewer_servers():
    document = changed(scenario(((0, 20, 40),), load=2, max_flows=5), max_channels=2)
    found = evaluate(document, "static", period_s=1)[0].network
    expected = mmck(2, Network(document).clear_rate_mbps[0] / 80, 2, 5)
    assert (found.delay_s, found.waiting_s, found.blocking) == pytest.approx(expected)


@pytest.mark.parametrize(("policy", "task"), [("lt", {}), ("static", TASK)])
@pytest.mark.parametrize("method", ["auto", "simulation"])
def test_the_share_of_late_flows_matches_the_mm1_formula(policy, task, method):
    document = with_slas(scenario(((0,),), load=0.8, max_flows=60), 2.0)
    slack = Network(document).clear_rate_mbps[0] / 80 - 0.8
    (score,) = evaluate(document, policy, method=method, **task)
    assert score.method == method.replace("auto", "exact")
    assert 0 < score.half_width.network.late < 0.01
    for found in (
        score.slices["s1"].late,
        score.tenants["sp1/mvno1"].late,
        score.sla_violations.value,
    ):
        assert found == pytest.approx(math.exp(-2 * slack), abs=1.5 * score.half_width.network.late)


def test_only_a_provider_with_a_limit_has_late_flows_and_none_seen_is_not_certain():
    (score,) = evaluate(with_slas("two-cells", 1000), "lt", flows=20_000)
    assert [kpis.late for kpis in score.tenants.values()] == [None, 0]
    assert score.half_width.tenants["web/mvno1"].late > 0
    assert "late" not in score.to_json()["tenants"]["video/mvno1"]


@pytest.mark.parametrize(("policy", "task"), [("lt", {}), ("static", {"period_s": 2})])
def test_a_slow_measured_load_scores_as_its_levels_weighed_by_their_flows(policy, task):
    Path("load.csv").write_text("time,load\n2024-01-13,1\n2024-01-14,3\n")
    document = scenario(((0, 20),), load=2, max_flows=3)
    load = MeasuredLoad("load.csv", speed_up=100)
    (score,) = evaluate(document, policy, measured_load=load, flows=100_000, **task)
    rate = Network(document).clear_rate_mbps[0] / 80
    blocking = np.average([mmck(own, rate, 2, 3)[2] for own in (1, 3)], weights=[1, 3])
    assert score.network.blocking == pytest.approx(
        blocking, abs=1.5 * score.half_width.network.blocking
    )
    assert score.half_width.network.blocking < 0.05 * blocking


def test_a_recorded_controller_replays_to_the_same_flows():
    document = with_slas("two-cells", 0.5, 2)
    summary = policies.record_episode(
        document, "max-weight", "run", horizon_s=100, plot="run.png", **TASK
    )
    (score,) = evaluate(document, "max-weight", arrivals="run/flows.csv", **TASK)
    admitted = summary["served"] + summary["unfinished"]
    assert score.network.late * admitted == pytest.approx(summary["late"], abs=8)
    assert Path("run.png").stat().st_size > 10_000
    env = gym.make("RanSliceControl-v0", scenario=document, horizon_s=100)
    env.reset(seed=0)
    with np.load("run/transitions.npz") as kept:
        assert [env.step(action)[1] for action in kept["actions"]] == kept["rewards"].tolist()


@pytest.mark.parametrize("solved_states", [3000, 0])
@pytest.mark.usefixtures("_without_gap")
def test_the_search_for_the_best_static_division_finds_the_enumerations(solved_states, monkeypatch):
    monkeypatch.setattr(baselines.exact, "can_enumerate", lambda resources: False)
    monkeypatch.setattr(tuning, "_MOST_SOLVED_STATES", solved_states)
    (score,) = evaluate("two-cells", "best-static", method="exact", **TASK)
    assert score.isolation_cost == pytest.approx(1.8799, rel=0.02)


@pytest.mark.usefixtures("_without_gap")
def test_named_policies_step_the_environment_as_they_are_scored():
    envs = RanSliceControlVecEnv(64, horizon_s=1e6)
    envs.seed(0)
    for name in ("lt", "proportional", "optimal"):
        policy = policies.load_policy(name, "two-cells", control=True)
        cost, error = rolled_out(envs, lambda _, policy=policy: policy.act(envs.snapshot()))
        (score,) = evaluate("two-cells", name, **TASK)
        assert score.isolation_cost == pytest.approx(cost, abs=5 * error)


@pytest.mark.parametrize(
    ("options", "wrap", "method"),
    [
        ({}, lambda env: env, "exact"),
        ({"action_mode": "shares", "period_s": 0.2}, VecNormalize, "exact"),
        ({"reslice": False}, lambda env: VecFrameStack(env, 3), "simulation"),
        (
            {"observations": "reports", "report_delay": 2, "report_memory": 5},
            lambda env: env,
            "simulation",
        ),
        (
            {"observations": "reports", "report_delay": 1},
            lambda env: VecFrameStack(env, 2),
            "simulation",
        ),
    ],
)
@pytest.mark.usefixtures("_without_gap")
def test_an_sb3_controller_is_scored_as_it_acts_in_its_own_environment(options, wrap, method):
    envs = wrap(RanSliceControlVecEnv(48, horizon_s=1e6, **options))
    model = PPO("MlpPolicy", envs, n_steps=16, batch_size=256, n_epochs=1, seed=0).learn(3000)
    torch.nn.init.normal_(model.policy.action_net.weight, std=0.3)
    envs.training = False
    (score,) = evaluate("two-cells", model, flows=100_000)
    cost, error = rolled_out(envs, lambda seen: model.predict(seen, deterministic=True)[0])
    assert (score.method, score.task.period_s) == (method, options.get("period_s", 0.5))
    spread = score.half_width.isolation_cost if score.half_width else 0
    assert score.isolation_cost == pytest.approx(cost, abs=4 * error + spread)


@pytest.mark.usefixtures("_without_gap")
def test_a_reloaded_controller_and_its_bare_network_score_alike():
    model = PPO("MlpPolicy", gym.make("RanSliceControl-v0", action_mode="shares"), seed=0)
    model.save("model")
    network = torch.nn.Sequential(model.policy.mlp_extractor.policy_net, model.policy.action_net)
    agents = [model, PPO.load("model.zip"), policies.Actor(network, action_mode="shares")]
    with pytest.warns(ResultWarning, match="no open ranslice environment"):
        costs = [score.isolation_cost for score in evaluate("two-cells", agents, **TASK)]
    assert costs == pytest.approx([costs[0]] * 3)


@pytest.mark.usefixtures("_without_gap")
def test_a_controller_sets_the_task_of_the_policies_beside_it():
    controller = policies.Actor(torch.nn.Linear(16, 12), env=gym.make("RanSliceControl-v0"))
    (alone,) = evaluate("two-cells", "pretrained", **TASK)
    beside = evaluate("two-cells", iter(["pretrained", controller]))[0]
    assert beside.isolation_cost == pytest.approx(alone.isolation_cost)
    for name, task in ("stated.gif", TASK), ("implied.gif", {}):
        shown = ["pretrained", "max-weight", controller]
        policies.animate("two-cells", shown, name, seconds=5, frames=1, **task)
    assert Path("implied.gif").read_bytes() == Path("stated.gif").read_bytes()


def test_a_controller_that_reads_reports_or_remembers_is_never_called_exact():
    class Reader(policies.Controller):
        def act(self, snapshot):
            return np.repeat(snapshot.reports["offered_mbit"], 3, axis=1)

    def gambler(snapshot):
        return np.random.default_rng().random((len(snapshot.flows), 12))

    for policy, message in ((Reader, "reads reports|two answers"), (gambler, "two answers")):
        with pytest.raises(MethodError, match=message):
            evaluate("two-cells", policy, **TASK)


def test_isolation_sweeps_a_controller():
    small = changed("two-cells", max_flows=2)
    static, best = policies.isolation(small, ["static", "optimal"], points=2, **TASK)
    assert 0.9 < best.mean.add < static.mean.add


def test_a_network_with_no_traffic_costs_one():
    quiet = load_scenario("two-cells", loads={"web": 0, "video": 0})
    scores = evaluate(quiet, [*NAMES, "proportional"], flows=1000, **TASK)
    assert [score.isolation_cost for score in scores] == pytest.approx([1] * 6)


@pytest.mark.parametrize(
    ("name", "policy", "options", "message"),
    [
        ("two-cells", "static", {}, "Set period_s"),
        ("two-cells", "lt", {"reslice": True}, "Set period_s"),
        ("two-cells", "lt", {"period_s": 0}, "positive"),
        ("two-cells", "lt", {"period_s": 1, "idle": True}, "no idle"),
        ("two-cells", "lt", {"period_s": 1, "method": "algorithm1"}, "control task"),
        ("two-cells", "proportional", {"period_s": 1, "method": "exact"}, "more than the flow"),
        ("two-cells", "optimal", {"period_s": 1e6}, "too many events"),
        ("congested", "optimal", TASK, "34,328,125 divisions"),
        ("hex-19", "lookahead", TASK, "at most 8,000"),
        ("three-services", "lt", {"method": "exact"}, "constant load"),
        ("two-cells", "lt", {"reward": len}, "A function goes to the environment"),
        ("two-cells", torch.nn.Linear(16, 12), {"period_s": 1}, "on reslice"),
        ("two-cells", torch.nn.Linear(24, 12), TASK, 'observations="reports"'),
    ],
)
def test_what_cannot_be_scored_is_refused_with_the_cause(name, policy, options, message):
    with pytest.raises(InputError, match=message):
        evaluate(name, policy, **options)


@pytest.mark.parametrize("period_s", [0.5, 0.001])
@pytest.mark.filterwarnings("ignore:.*starves")
def test_a_replayed_flow_that_is_never_served_is_late_once(period_s):
    Path("a.csv").write_text("time_s,slice,size_mbit\n0,west-web,1\n3,west-web,1\n3,east-web,1\n")

    def east_only(snapshot):
        return np.tile(np.repeat([-1, -1, 1, -1], 3), (len(snapshot.flows), 1))

    options = {"period_s": period_s, "reslice": True, "min_channels": 0, "arrivals": "a.csv"}
    (score,) = evaluate(with_slas("two-cells", 2), east_only, **options)
    assert [score.slices[name].late for name in ("west-web", "east-web")] == [1, 0]
    assert score.sla_violations.value == pytest.approx(2 / 3)


@pytest.mark.parametrize(("policy", "task"), [("lt", {}), ("static", {"period_s": 2})])
def test_a_load_profile_repeats_and_scores_as_its_levels(policy, task):
    document, profile = scenario(((0, 20),), load=1, max_flows=3), [[0, 1], [600, 3]]
    (score,) = evaluate(document, policy, load_profile=profile, flows=100_000, **task)
    rate = Network(document).clear_rate_mbps[0] / 80
    blocking = np.average([mmck(own, rate, 2, 3)[2] for own in (1, 3)], weights=[1, 3])
    spread = score.half_width.network.blocking
    assert score.network.blocking == pytest.approx(blocking, abs=1.5 * spread)
    assert spread < 0.05 * blocking
    with pytest.raises(InputError, match="never reaches"):
        evaluate(document, policy, load_profile=profile, horizon_s=600, **task)


def test_best_static_is_tuned_on_the_arrivals_that_it_is_scored_on():
    rows = [f"{n / 10},east-web,{20 + n % 7}" for n in range(200)]
    Path("a.csv").write_text("\n".join(["time_s,slice,size_mbit", *rows]))
    untuned = baselines.BestStatic(ControlTask.parse(TASK))
    tuned, other = evaluate("two-cells", ["best-static", untuned], arrivals="a.csv", **TASK)
    assert tuned.network.delay_s < 0.8 * other.network.delay_s


def test_best_static_is_tuned_for_the_cost_that_a_replay_is_scored_by():
    network = Network("two-cells")
    names = [own.name for own in network.scenario.slices]
    rows = [f"{n / 10},{names[n % 4]},{5 + n % 7 * 4}" for n in range(200)]
    Path("a.csv").write_text("\n".join(["time_s,slice,size_mbit", *rows]))
    options = ControlTask.parse(TASK | {"arrivals": "a.csv", "reward": "cost"})
    resources = options.task.resources(network)
    judged = tuning.Simulated(tuning.Tuning.of(resources, options, 1))(resources.own_decision())
    (score,) = evaluate(network.scenario, "static", arrivals="a.csv", **TASK)
    assert judged.sum() / 4 == pytest.approx(score.isolation_cost, rel=1e-6)


@pytest.mark.usefixtures("_without_gap")
def test_the_task_is_named_by_a_word_an_object_or_a_period():
    forms = {"task": "control"}, {"period_s": 0.5}, {"task": ControlTask(reslice=False)}
    first, *others = (evaluate("two-cells", **form, flows=1000) for form in forms)
    assert [score.policy for score in first] == ["static", "proportional", "max-weight"]
    assert others == [first] * 2
    assert evaluate("two-cells", task="event") == evaluate("two-cells")
    for policy, options in ("static", {}), ("lt", {"period_s": 1}):
        with pytest.raises(InputError, match="control task, not to the event task"):
            evaluate("two-cells", policy, task="event", **options)
