"""Agents from the multi-agent forms score as the joint policy that they make up."""

import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecMonitor

from analytic import InputError
from policies import Actor, evaluate
from ranslice_gym import RanSliceMultiAgentVectorEnv
from ranslice_gym.multi_agent import RanSliceParallelEnv
from ranslice_gym.sb3 import RanSliceControlVecEnv, RanSliceVecEnv, VecSharedPolicy
from tests.builders import changed

SMALL = changed("two-cells", max_flows=2)


def assert_alike(policies, scenario=SMALL, **options):
    expected, *scores = evaluate(scenario, policies, jobs=1, **options)
    for score in scores:
        assert score.method == "exact"
        assert score.isolation_cost == pytest.approx(expected.isolation_cost)


def sharp(model):
    model.policy.action_net.weight.data *= 100
    return model


def by_halves(model, numbers):
    def act(seen):
        halves = zip(np.hsplit(seen, 2), numbers, strict=True)
        rows = [np.c_[half, np.tile(number, (len(half), 1))] for half, number in halves]
        return np.hstack([model.predict(row, deterministic=True)[0] for row in rows])

    return act


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: RanSliceVecEnv(3, SMALL), {}),
        (lambda: RanSliceVecEnv(3, SMALL, bandit=True), {}),
        (lambda: RanSliceControlVecEnv(3, SMALL), {"task": "control", "reslice": True}),
    ],
)
def test_sb3s_shared_policy_needs_no_further_argument(make, options):
    envs = VecMonitor(VecSharedPolicy(make()))
    model = sharp(PPO("MlpPolicy", envs, n_steps=4, batch_size=24, seed=0).learn(24))
    (score,) = evaluate(SMALL, model)
    (joint,) = evaluate(SMALL, Actor(by_halves(model, np.eye(2))), **options)
    assert (score.method, score.isolation_cost) == ("exact", pytest.approx(joint.isolation_cost))


def test_masks_reach_each_agent_in_every_form():
    def highest(seen, action_masks):
        return 31 - action_masks[..., ::-1].argmax(-1, keepdims=True)

    scenario = changed("congested", max_flows=3)
    game = RanSliceParallelEnv(scenario, action_mode="sets")
    batched = RanSliceMultiAgentVectorEnv(2, scenario, action_mode="sets")
    assert_alike(
        [
            lambda snapshot: np.tile(np.linspace(0, 1, 15), (len(snapshot.flows), 1)),
            Actor(highest, env=game),
            Actor(highest, env=batched),
            Actor(dict.fromkeys(game.possible_agents, highest), env=game),
        ],
        scenario,
    )
    envs = VecSharedPolicy(RanSliceVecEnv(2, scenario, action_mode="sets"))
    model = MaskablePPO("MlpPolicy", envs, n_steps=4, batch_size=24).learn(24)
    assert evaluate(scenario, model)[0].method == "exact"


def test_a_network_for_each_of_unlike_agents_scores_as_their_joint_policy():
    scenario = changed("two-cells", max_flows=2)
    scenario["slices"][0]["max_flows"] = 3
    torch.manual_seed(0)
    west, east = torch.nn.Linear(5, 3), torch.nn.Linear(4, 3)
    networks, env = {"east": east, "west": west}, RanSliceParallelEnv(scenario)
    assert_alike(
        [
            Actor(lambda x: torch.hstack([west(x[:, :5]), east(x[:, 5:])]), tensors=True),
            Actor(networks, env=env),
            Actor(torch.nn.ModuleDict(networks), env=lambda: env),
            Actor(
                lambda x: torch.stack([west(x[:, 0]), east(x[:, 1, :4])], 1),
                env=RanSliceMultiAgentVectorEnv(4, scenario),
                tensors=True,
            ),
        ],
        scenario,
    )
    with pytest.raises(InputError, match=r"each of \['west', 'east'\], not \['west'\]"):
        Actor({"west": west}, env=env)
    with pytest.raises(InputError, match="needs env="):
        Actor(networks)


@pytest.mark.ecosystem
@pytest.mark.filterwarnings("ignore")
def test_a_model_from_supersuit_needs_no_further_argument():
    import supersuit

    envs = supersuit.pettingzoo_env_to_vec_env_v1(RanSliceParallelEnv(SMALL))
    envs = VecMonitor(supersuit.concat_vec_envs_v1(envs, 2, base_class="stable_baselines3"))
    model = sharp(PPO("MlpPolicy", envs, n_steps=4, batch_size=16).learn(16))
    assert_alike([Actor(by_halves(model, [[], []])), model])
