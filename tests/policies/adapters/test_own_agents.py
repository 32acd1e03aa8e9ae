"""A user's agent is scored as it was trained, or refused with advice."""

from collections import deque
from pathlib import Path

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecMonitor, VecNormalize

from analytic import InputError, MethodError, ResultWarning, load_scenario
from policies import Actor, Policy, Sb3Model, evaluate, export_table, isolation, record_episode
from ranslice_gym import RanSliceEnv
from ranslice_gym.sb3 import RanSliceVecEnv
from ranslice_gym.vector_env import RanSliceVectorEnv
from tests.builders import apart, scenario

TOY = load_scenario(scenario(((0, 20, 40), (5, 25, 45)), load=2))
WEIGHTS = np.random.default_rng(3).normal(size=(6, 6)).astype(np.float32)
SHORT = {"flows": 2_000}


@pytest.fixture
def _short_probe(monkeypatch):
    """For agents that have no memory to find."""
    monkeypatch.setattr("policies.adapters.external._STEPS", 40)


def thermometer(flows):
    return (flows[:, :, None] > np.arange(3)).reshape(len(flows), -1).astype(np.float32)


def linear(observations):
    return np.tanh(observations @ WEIGHTS)


def score(policy, **options):
    return evaluate(TOY, policy, **options)[0]


def cost(function, **options):
    """The exact cost of a function of the bare observations, with no adapter."""
    return score(lambda snapshot: function(thermometer(snapshot.flows)), **options).isolation_cost


def ppo(env, algorithm=PPO, policy="MlpPolicy", **options):
    """Its weights are large, so that a change in what it sees changes what it does."""
    model = algorithm(policy, env, n_steps=16, batch_size=16, n_epochs=1, seed=0, **options)
    model.learn(64).policy.action_net.weight.data *= 200
    return model


def predicted(model, before=lambda x: x):
    return lambda observations: model.predict(before(observations), deterministic=True)[0]


def reloaded(model, **options):
    model.save("model.zip")
    return type(model).load("model.zip", **options)


class Mirrored(gym.ObservationWrapper):
    def observation(self, observation):
        return observation[::-1].copy()


class Negated(gym.ActionWrapper):
    def action(self, action):
        return -action


class NegatedInside(RanSliceEnv):
    def step(self, action):
        return super().step(-action)


class Stacked(Policy):
    """What two stacked frames amount to, written as a policy with a memory."""

    reads_only_counts = False

    def __init__(self, function):
        self.function = function

    def prepare(self, network, idle, seed):
        self.last = 0

    def act(self, snapshot):
        now = thermometer(snapshot.flows)
        before, self.last = self.last + 0 * now, now
        return self.function(np.hstack([before, now]))


def test_a_module_is_scored_exactly_with_its_actions_clipped():
    module = torch.nn.Sequential(torch.nn.Linear(6, 6, bias=False), torch.nn.Dropout())
    module[0].weight.data = torch.from_numpy(9 * WEIGHTS.T)
    clipped, unclipped = cost(lambda x: (9 * x @ WEIGHTS).clip(-1, 1)), cost(lambda x: x @ WEIGHTS)
    assert (score(module).method, score(module).isolation_cost) == ("exact", clipped)
    assert score(Actor(module, clip=False)).isolation_cost == unclipped != clipped
    assert module[1].training


def test_a_module_that_reads_a_snapshot_is_given_one():
    class OfSnapshots(torch.nn.Module):
        def forward(self, snapshot):
            return linear(thermometer(snapshot.flows))

    assert score(OfSnapshots()).isolation_cost == cost(linear)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Negated(Mirrored(gym.make("RanSlice-v0", scenario=TOY, idle=True))),
        lambda: Mirrored(NegatedInside(TOY, idle=True)),
        lambda: DummyVecEnv(
            [lambda: Monitor(Negated(Mirrored(RanSliceEnv(TOY, idle=True))), "m")] * 3
        ),
        lambda: gym.vector.SyncVectorEnv(
            [lambda: Negated(Mirrored(RanSliceEnv(TOY, idle=True)))] * 2
        ),
        lambda: gym.wrappers.vector.TransformAction(
            gym.wrappers.vector.TransformObservation(
                RanSliceVectorEnv(5, TOY, idle=True), lambda x: x[:, ::-1]
            ),
            lambda action: -action,
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*starves", "ignore:.*no flow ends", "ignore::ResourceWarning")
@pytest.mark.usefixtures("_short_probe")
def test_wrappers_with_no_memory_are_solved_through(make):
    found = score(Actor(lambda x: linear(x) - 0.6, env=make, clip=False))
    assert (found.method, found.idle) == ("exact", True)
    assert found.isolation_cost == cost(lambda x: 0.6 - linear(x[:, ::-1]), idle=True)


def test_a_simulation_through_wrappers_equals_one_without_them():
    def make():
        return gym.wrappers.TransformObservation(
            env := RanSliceEnv(TOY, horizon_s=5), lambda _: env.snapshot().flows[0], None
        )

    through = Actor(lambda flows: linear(thermometer(flows)), env=make)
    bare, wrapped = evaluate(TOY, [Actor(linear), through], method="simulation", **SHORT)
    assert wrapped.slices == bare.slices


def test_stacked_frames_are_simulated_through_the_models_own_environment():
    envs = VecFrameStack(RanSliceVecEnv(5, TOY, horizon_s=1e9), 2)
    model = ppo(VecMonitor(envs))
    before = envs.stacked_obs.stacked_obs.copy()
    found, expected = score(model, **SHORT), score(Stacked(predicted(model)), **SHORT)
    assert found.method == "simulation"
    assert found.isolation_cost == pytest.approx(expected.isolation_cost, rel=1e-3)
    np.testing.assert_array_equal(envs.stacked_obs.stacked_obs, before)
    elsewhere = cloudpickle.loads(cloudpickle.dumps(Sb3Model(model)))
    assert score(elsewhere, **SHORT) == found
    with pytest.raises(MethodError, match="more than the flow counts"):
        export_table(TOY, model, "table.csv")
    with pytest.raises(InputError, match="env=make_env"):
        score(reloaded(model))


def test_a_recorded_episode_keeps_the_memory_of_wrappers():
    model = ppo(VecFrameStack(RanSliceVecEnv(2, TOY, horizon_s=1e9), 2))
    kept = [
        record_episode(TOY, p, out, horizon_s=20)
        for p, out in ((model, "a"), (Stacked(predicted(model)), "b"))
    ]
    assert kept[0] | {"policy": ""} == kept[1] | {"policy": ""}


@pytest.mark.usefixtures("_short_probe")
def test_vecnormalize_is_replayed_with_its_statistics_or_refused():
    scaler = VecNormalize(RanSliceVecEnv(4, TOY))
    model = ppo(VecMonitor(scaler))
    scaler.save("statistics.pkl")
    expected, loaded = cost(predicted(model, scaler.normalize_obs)), reloaded(model)
    assert expected != pytest.approx(cost(predicted(model)))

    def load():
        wrapped = DummyVecEnv([lambda: Negated(Negated(RanSliceEnv(TOY)))])
        return VecNormalize.load("statistics.pkl", wrapped)

    for policy in (model, Sb3Model(loaded, env=load), Sb3Model(loaded, env=scaler)):
        assert (score(policy).method, score(policy).isolation_cost) == ("exact", expected)
    for policy in (loaded, Sb3Model(loaded, env=lambda: VecNormalize(RanSliceVecEnv(4, TOY)))):
        with pytest.raises(InputError, match=r"VecNormalize\.load"):
            score(policy)
    with pytest.warns(ResultWarning, match="trained under VecNormalize"):
        score(reloaded(model, env=RanSliceVecEnv(4, TOY)))


def test_an_off_policy_model_is_refused_only_if_it_was_normalised():
    def trained(env):
        return reloaded(SAC("MlpPolicy", env, buffer_size=100, seed=0).learn(20))

    assert score(Sb3Model(trained(RanSliceVecEnv(2, TOY)), idle=False)).method == "exact"
    with pytest.raises(InputError, match="VecNormalize"):
        score(trained(VecNormalize(RanSliceVecEnv(2, TOY))))


def test_gymnasiums_normaliser_is_frozen_and_must_have_its_statistics():
    env = gym.wrappers.NormalizeObservation(RanSliceEnv(TOY))
    with pytest.raises(InputError, match="obs_rms"):
        score(Actor(linear, env=env))
    env.obs_rms.update(np.random.default_rng(0).random((50, 6)))
    mean, deviation = env.obs_rms.mean.copy(), np.sqrt(env.obs_rms.var)
    found = score(Actor(linear, env=env))
    assert found.isolation_cost == cost(lambda x: linear((x - mean) / deviation))


@pytest.mark.filterwarnings("ignore:.*starves", "ignore:.*no flow ends")
@pytest.mark.usefixtures("_short_probe")
def test_a_model_idles_as_its_environment_does_and_says_when_that_is_unknown():
    model = ppo(RanSliceVecEnv(2, TOY, idle=True))
    assert (
        score(model).isolation_cost == cost(predicted(model), idle=True) != cost(predicted(model))
    )
    assert not score(ppo(RanSliceVecEnv(2, TOY)), idle=True).idle
    with pytest.warns(ResultWarning, match="idle=True"):
        score(reloaded(model))
    with pytest.raises(InputError, match="idle=True, not False"):
        Sb3Model(model, env=model.get_env(), idle=False)


@pytest.mark.usefixtures("_short_probe")
def test_masks_reach_an_agent_behind_wrappers():
    model = ppo(Mirrored(RanSliceEnv(TOY, action_mode="sets")), MaskablePPO)

    def act(observations, action_masks):
        mirrored = observations[:, ::-1].copy()
        return model.predict(mirrored, action_masks=action_masks, deterministic=True)[0]

    assert score(model).isolation_cost == score(Actor(act, action_mode="sets")).isolation_cost


def test_a_recurrent_model_keeps_its_state():
    shape = {"lstm_hidden_size": 8, "net_arch": []}
    model = ppo(RanSliceVecEnv(2, TOY), RecurrentPPO, "MlpLstmPolicy", policy_kwargs=shape)
    kept = Actor(lambda x, state: model.predict(x, state, deterministic=True), recurrent=True)
    found, expected, wiped = evaluate(
        TOY, [model, kept, Actor(predicted(model))], method="simulation", **SHORT
    )
    assert found.slices == expected.slices != wiped.slices
    with pytest.raises(MethodError, match="simulation"):
        score(model, method="exact")


def test_an_agent_that_samples_or_remembers_is_simulated_over_the_sweeps_too():
    generator = np.random.default_rng(0)
    noisy = Actor(lambda x: linear(x) + generator.normal(0, 0.01, (len(x), 6)))
    assert isolation(TOY, noisy, points=2, **SHORT)[0].method == "simulation"


def remembering():
    """It turns its choice round once it has seen many flows, whatever the batch."""
    seen = deque(maxlen=20)

    def act(snapshot):
        seen.append(snapshot.flows.mean())
        return linear(thermometer(snapshot.flows)) * (1 if np.mean(seen) < 0.6 else -1)

    return act


class Coupled(Policy):
    separable = True

    def act(self, snapshot):
        return np.where(np.repeat(snapshot.flows[:, ::-1], 2, axis=1) == 5, [1, -1, 1, -1], 1)


class MindsTheQueue(Policy):
    ignores_waiting = True

    def act(self, snapshot):
        return np.where(snapshot.flows[:, :1] == 3, [0, 0, 0, 1], [0, 0, 1, 0])


@pytest.mark.parametrize(
    ("source", "policy", "message"),
    [
        (TOY, remembering(), "two answers"),
        (apart(), Coupled(), "separable = True"),
        (scenario(), MindsTheQueue(), "ignores_waiting = True"),
    ],
)
def test_a_false_claim_is_refused_before_it_is_solved_or_tabulated(source, policy, message):
    with pytest.raises(MethodError, match=message):
        evaluate(source, policy, idle=True)
    with pytest.raises(MethodError, match=message):
        export_table(source, policy, "table.csv", idle=True)
    assert not Path("table.csv").exists()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: linear, r"policies\.Actor"),
        (lambda: torch.nn.Linear(7, 6), "observations of size 6"),
        (lambda: Actor(lambda x: (linear(x), None)), "actions alone"),
        (lambda: Actor(linear, recurrent=False, reward="lt"), "reward is not an agent's to choose"),
        (lambda: Actor(lambda x: linear(x)[0]), "each observation of the batch"),
        (lambda: Actor(linear, env=lambda: gym.make("Pendulum-v1")), "no open ranslice"),
        (lambda: Actor(linear, env=Mirrored(RanSliceEnv("congested"))), "other slices"),
    ],
)
def test_an_agent_that_cannot_be_scored_is_told_what_to_pass(make, message):
    with pytest.raises(InputError, match=message):
        score(make())
