"""Whatever environment an agent was trained in, its score is what it earns there."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

import policies
from analytic import InputError, load_scenario
from policies import Actor, Sb3Model, evaluate
from ranslice_gym import ControlTask, RanSliceControlEnv, RanSliceEnv
from ranslice_gym.multi_agent import RanSliceControlParallelEnv, RanSliceParallelEnv
from tests.builders import ROOT, changed, shared_cells

pytestmark = pytest.mark.filterwarnings("ignore:.*starves", "ignore:.*fewer than 30")
TWO_CELLS, TASK = load_scenario("two-cells"), {"period_s": 0.5, "reslice": True}


@pytest.fixture(autouse=True)
def _shortcuts(monkeypatch):
    """test_own_agents.py searches for a memory at full length, and no test here reads the gap."""
    monkeypatch.setattr("policies.periodic.toolkit.PeriodicToolkit.gap", lambda *_: None)
    monkeypatch.setattr("policies.adapters.external._STEPS", 40)


def random_options(seed):
    """An environment's id and its options, and those of them that a scoring call must repeat."""
    draw = np.random.default_rng([seed, 7])

    def one(*choices):
        return choices[draw.integers(len(choices))]

    called = one({}, {"fidelity": "flow"}, {"flow_sizes": "fixed"})
    if seed % 3 == 0:
        seen = {"observe_channels": one(False, True), "observe_loads": one(False, True)}
        return "RanSlice-v0", seen | {"idle": one(False, True)} | called, called
    options = {"period_s": one(0.2, 0.7), "reslice": one(True, True, False)}
    options |= {"action_mode": one("scores", "shares")}
    options |= one(
        {"max_channels": 1}, {"min_channels": {"east-web": 0}}, {"max_channels": {"west-web": 1}}
    )
    late = {"report_delay": one(0, 2), "report_memory": one(0, 5)}
    options |= one({}, {"observe_loads": True}, *[{"observations": "reports"} | late] * 2)
    return "RanSliceControl-v0", options | called, called


def agent_for(inputs, outputs, seed=0):
    weights = np.random.default_rng(seed).normal(size=(inputs, outputs)) * 3 / inputs**0.5
    return lambda seen: np.tanh((seen - 0.3) @ weights + 0.3).astype(np.float32)


def earned_cost(envs, agent, steps, **episode):
    """The mean cost at the stated loads, and its standard error."""
    observations, rows = envs.reset(seed=0, options=episode)[0], []
    for _ in range(steps):
        observations, reward, _, _, info = envs.step(agent(observations))
        rows.append([reward, info["dt"]])
    reward, dt_s = np.sum(rows[steps // 8 :], axis=0)
    costs = 1 - reward / (steps - steps // 8 if "arrived" in info else dt_s)
    return costs.mean(), costs.std() / len(costs) ** 0.5


@pytest.mark.parametrize("seed", range(12))
def test_a_score_agrees_with_a_long_rollout_under_random_options(seed):
    document, (env_id, options, called) = shared_cells(seed), random_options(seed)
    envs = gym.make_vec(env_id, 64, scenario=document, reward="cost", horizon_s=1e7, **options)
    if seed % 2:
        envs = gym.wrappers.vector.TransformObservation(envs, lambda seen: 1 - seen)
    agent = agent_for(*envs.single_observation_space.shape, *envs.single_action_space.shape, seed)
    (score,) = evaluate(document, Actor(agent, env=envs), flows=40_000, **called)
    cost, error = earned_cost(envs, agent, 4000 if env_id == "RanSlice-v0" else 1200)
    spread = score.half_width.isolation_cost if score.half_width else 0
    assert score.isolation_cost == pytest.approx(cost, abs=4 * error + spread)
    assert 4 * error + spread < 0.1 * cost


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize("seed", range(9))
def test_an_agent_steps_and_is_recorded_as_it_acts_at_any_load(seed, wrapped):
    document, (env_id, options, called) = shared_cells(seed), random_options(seed)
    traffic = {"load_profile": [[0, 3], [5, 0.3]], "horizon_s": 10}
    busier = {"web": 9.0}

    def make():
        env = gym.make(env_id, scenario=document, **options, **traffic)
        return gym.wrappers.TransformObservation(env, lambda x: 1 - x, None) if wrapped else env

    env, other = (
        make(),
        gym.make(env_id, scenario=document, **options | {"action_mode": "scores"}, **traffic),
    )
    agent = agent_for(*env.observation_space.shape, *env.action_space.shape, seed)
    policy, rewards, truncated = Actor(agent, env=make), [], False
    observation, _ = env.reset(seed=3, options={"loads": busier})
    other.reset(seed=3, options={"loads": busier})
    while not truncated:
        observation, reward, _, truncated, info = env.step(agent(observation[None])[0])
        stepped = other.step(policy.act(other.unwrapped.snapshot())[0])
        assert stepped[4]["flows"].tolist() == info["flows"].tolist()
        rewards.append(reward)
    loaded = load_scenario(document, loads=busier)
    summary = policies.record_episode(loaded, policy, "run", seed=3, **called, **traffic)
    assert summary["return"] == pytest.approx(sum(rewards))


@pytest.mark.parametrize("network", ["mlp", "cells"])
def test_a_trained_controller_reads_the_same_inputs_at_any_load(network):
    options = TASK | {"observations": "reports", "max_channels": {"east-web": 1}}
    run = policies.train(TWO_CELLS, steps=1, network=network, report=False, **options)
    busier = load_scenario(TWO_CELLS, loads={"web": 12})
    envs = [RanSliceControlEnv(TWO_CELLS, report_memory=16, **options) for _ in range(2)]
    snapshots, inputs = [], []
    for env, episode in zip(envs, ({}, {"loads": {"web": 12}}), strict=True):
        env.reset(seed=0, options=episode)
        env.step(np.zeros(12))
        snapshots.append(env.snapshot())
    same_reports = type(snapshots[0])(**vars(snapshots[0]) | {"network": snapshots[1].network})
    for scenario, snapshot in (TWO_CELLS, snapshots[0]), (busier, same_reports):
        agent = policies.load_policy(run.folder, scenario)
        agent.module.register_forward_pre_hook(lambda _, seen: inputs.append(seen[0]))
        agent.act(snapshot)
    assert torch.equal(*inputs)
    assert evaluate(busier, run.folder, flows=1000)[0].task.max_channels == {"east-web": 1}


def test_each_agent_keeps_its_own_limits_unless_the_call_sets_others():
    def zeros(observations):
        return np.zeros((len(observations), 12), np.float32)

    limited, free = (Actor(zeros, env=RanSliceControlEnv(max_channels=n)) for n in (1, None))

    def found(chosen, **options):
        return [score.network.delay_s for score in evaluate(TWO_CELLS, chosen, **options)]

    narrow, wide = (found("static", **TASK, max_channels=n)[0] for n in (1, None))
    assert (
        narrow
        == evaluate(changed("two-cells", max_channels=1), "static", **TASK)[0].network.delay_s
        != wide
    )
    assert found([limited, "static"]) == pytest.approx([narrow, narrow])
    assert found([limited, free, "static"]) == pytest.approx([narrow, wide, wide])
    assert found([limited, free], max_channels=3) == pytest.approx([wide, wide])
    assert found(Actor(zeros, max_channels=1), task=ControlTask()) == pytest.approx([narrow])


def test_an_environment_in_another_process_is_asked_for_its_options():
    options = {"action_mode": "shares", "max_channels": 1, "observe_loads": True}
    agent = agent_for(20, 6)
    envs = gym.make_vec("RanSliceControl-v0", 1, "async", **options)
    try:
        remote = evaluate(TWO_CELLS, Actor(agent, env=envs))
    finally:
        envs.close()
    assert remote == evaluate(TWO_CELLS, Actor(agent, env=RanSliceControlEnv(**options)))


def test_a_work_conserving_agent_does_not_idle_in_an_environment_that_may():
    env, agent = (
        RanSliceEnv("congested", idle=True),
        Actor(lambda x: -np.ones((len(x), 15)), idle=False),
    )
    env.reset(seed=0)
    for _ in range(30):
        env.step(agent.act(env.snapshot())[0])
    assert env.snapshot().occupied.sum() >= np.minimum(env.snapshot().flows, 5).sum() - 1 > 0


def test_a_wrapper_is_shown_the_infos_of_its_own_environment():
    class FromInfo(gym.Wrapper):
        def step(self, action):
            observation, *rest, info = self.env.step(action)
            return observation * info["served_mbit"].repeat(4) / 20, *rest, info

    agent, env, total = agent_for(16, 12), FromInfo(RanSliceControlEnv(horizon_s=10)), 0
    policy, (observation, _) = Actor(agent, env=env), env.reset(seed=0)
    for _ in range(20):
        observation, reward, *_ = env.step(agent(observation[None])[0])
        total += reward
    assert policies.record_episode(TWO_CELLS, policy, "run", horizon_s=10)["return"] == total


@pytest.mark.parametrize(
    ("make", "joint"),
    [
        (lambda: RanSliceControlParallelEnv(max_channels=2), TASK | {"max_channels": 2}),
        (lambda: RanSliceParallelEnv("two-cells"), {}),
    ],
)
def test_a_policy_that_all_cells_share_scores_as_its_joint_policy(make, joint):
    class OneCell(gym.Env):
        observation_space = make().observation_space("west")
        action_space = make().action_space("west")

    model = PPO("MlpPolicy", DummyVecEnv([OneCell]), seed=0)
    model.policy.action_net.weight.data *= 100

    def act(observations):
        return model.predict(observations, deterministic=True)[0]

    both = Actor(lambda seen: np.hstack([act(half) for half in np.hsplit(seen, 2)]))
    expected, *found = evaluate(
        TWO_CELLS, [both, Sb3Model(model, env=make), Actor(act, env=make())], **joint
    )
    assert {score.method for score in found} == {"exact"}
    assert [score.isolation_cost for score in found] == pytest.approx([expected.isolation_cost] * 2)


def test_agents_with_unlike_spaces_cannot_share_a_policy():
    document = changed("two-cells")
    document["slices"][0]["max_flows"] = 9
    with pytest.raises(InputError, match='"west" and "east" have different spaces'):
        Actor(np.tanh, env=RanSliceControlParallelEnv(document))


def test_a_nested_result_is_told_which_part_holds_the_actions():
    def nested(observations):
        return (np.zeros((len(observations), 15)), np.ones(15)), None

    with pytest.raises(InputError, match=r"result\[0\]\[0\] has their shape"):
        evaluate("congested", Actor(nested))


def test_reordered_slices_are_named_as_they_were_in_training():
    document = changed("two-cells")
    document["slices"][:2] = document["slices"][1::-1]
    with pytest.raises(InputError, match=r'1 was "west-web" .* here it is "west-video" .* order'):
        evaluate(document, "pretrained", **TASK)


@pytest.mark.ecosystem
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("normalised", [False, True])
def test_a_tianshou_policy_scores_what_its_collector_earns(normalised):
    from tianshou.algorithm.modelfree.reinforce import ProbabilisticActorPolicy
    from tianshou.data import Collector
    from tianshou.env import DummyVectorEnv, VectorEnvNormObs
    from tianshou.utils.net.common import Net
    from tianshou.utils.net.continuous import ContinuousActorProbabilistic

    def make():
        return gym.make("RanSliceControl-v0", action_mode="shares", horizon_s=500)

    torch.manual_seed(0)
    net = Net(state_shape=16, hidden_sizes=[16])
    actor = ContinuousActorProbabilistic(preprocess_net=net, action_shape=6, unbounded=True)
    next(actor.mu.parameters()).data *= 8
    policy = ProbabilisticActorPolicy(
        actor=actor,
        dist_fn=lambda pair: torch.distributions.Independent(torch.distributions.Normal(*pair), 1),
        action_space=make().action_space,
        deterministic_eval=True,
    )
    envs = DummyVectorEnv([make] * 16)
    envs.seed(0)
    if normalised:
        envs = VectorEnvNormObs(envs)
        Collector(policy, envs).collect(n_step=1600, reset_before_collect=True)
        envs.update_obs_rms = False
    (score,) = evaluate("two-cells", policies.Actor(policy, env=envs))
    costs = (
        1 - Collector(policy, envs).collect(n_episode=16, reset_before_collect=True).returns / 1000
    )
    assert score.method == "exact"
    assert score.isolation_cost == pytest.approx(costs.mean(), abs=costs.std())
    assert "policies.Actor(policy, env=envs)" in (ROOT / "docs/scoring.md").read_text("utf-8")
