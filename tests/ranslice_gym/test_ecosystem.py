"""With the real TorchRL and d3rlpy. `make test-ecosystem` installs them and runs these."""

import re

import gymnasium as gym
import numpy as np
import pytest

import policies
from ranslice_gym import RanSliceEnv
from ranslice_gym.multi_agent import RanSliceParallelEnv
from tests import snippets
from tests.builders import ROOT

pytestmark = [pytest.mark.ecosystem, pytest.mark.filterwarnings("ignore")]


@pytest.fixture
def torchrl():
    import torchrl.envs

    with torchrl.envs.set_gym_backend("gymnasium"):
        yield torchrl.envs


@pytest.mark.parametrize("action_mode", ["scores", "sets", "placement"])
def test_torchrls_gym_env_reads_a_whole_episode_with_its_info(torchrl, action_mode):
    env = torchrl.GymEnv(
        "RanSlice-v0", horizon_s=3, action_mode=action_mode, categorical_action_encoding=True
    ).auto_register_info_dict()
    torchrl.check_env_specs(env)
    steps = env.rollout(1000)["next"]
    assert steps["truncated"][-1]
    assert steps["dt"].sum().item() == pytest.approx(3)
    counted = steps["observation"][:, : env.unwrapped.network.max_flows.sum()]
    assert (steps["flows"].sum(-1) == counted.sum(-1)).all()


def test_torchrls_info_reader_takes_named_keys(torchrl):
    env = torchrl.GymEnv("RanSlice-v0", horizon_s=3)
    env.set_info_dict_reader(torchrl.default_info_dict_reader(["dt"]))
    assert env.rollout(1000)["next", "dt"].sum().item() == pytest.approx(3)


@pytest.mark.parametrize("mode", ["SameStep", "Disabled"])
def test_torchrl_runs_the_native_vector_environment_as_it_runs_sync(torchrl, mode):
    import torch

    rollouts = []
    for envs in (
        gym.make_vec("RanSlice-v0", 3, autoreset_mode=mode, horizon_s=2),
        gym.make_vec("RanSlice-v0", 3, "sync", {"autoreset_mode": mode}, horizon_s=2),
    ):
        env = torchrl.GymWrapper(envs)
        env.set_seed(0)
        torch.manual_seed(0)
        rollouts.append(env.rollout(60, break_when_any_done=False))
    assert rollouts[0]["next", "truncated"].sum() > 5
    assert (rollouts[0] == rollouts[1]).all()


@pytest.mark.parametrize("action_mode", ["scores", "sets"])
@pytest.mark.parametrize(
    ("scenario", "agents"), [("paper-single", "cell"), ("paper-multi", "mvno")]
)
def test_torchrl_runs_the_pettingzoo_environment(torchrl, action_mode, scenario, agents):
    # TorchRL makes one tensor of a mask, which an MVNO's unequal slices do not fill.
    options = {"action_mode": action_mode, "masks": agents != "mvno", "horizon_s": 2}
    env = RanSliceParallelEnv(scenario, agents=agents, **options)
    wrapped = torchrl.PettingZooWrapper(env, group_map=env.group_map, return_state=True)
    steps = wrapped.rollout(1000)["next"]
    assert steps["truncated"][-1]
    assert (steps["agents", "reward"].shape[1] == 3) == (agents == "cell")


def test_the_mappo_example_learns(capsys):
    snippets.run_script(ROOT / "examples/mappo.py")
    costs = dict(re.findall(r"^(\w+): isolation cost (\S+)", capsys.readouterr().out, re.M))
    assert float(costs["MAPPO"]) < 0.9 * float(costs["random"])


@pytest.mark.parametrize(("policy", "algorithm"), [("lt", "BC"), ("random", "IQL"), ("lt", "CQL")])
def test_a_recorded_episode_trains_d3rlpys_continuous_algorithms(policy, algorithm):
    import d3rlpy

    policies.record_episode("congested", policy, "episode", horizon_s=20)
    with np.load("episode/transitions.npz") as steps:
        keys = "observations", "actions", "rewards", "terminals", "timeouts"
        dataset = d3rlpy.dataset.MDPDataset(**{key: steps[key] for key in keys})
    learner = getattr(d3rlpy.algos, f"{algorithm}Config")(batch_size=16).create()
    ((_, losses),) = learner.fit(dataset, n_steps=20, n_steps_per_epoch=20, show_progress=False)
    assert np.isfinite(list(losses.values())).all()
    env = RanSliceEnv("congested")
    assert learner.predict(env.reset(seed=0)[0][None])[0] in env.action_space
