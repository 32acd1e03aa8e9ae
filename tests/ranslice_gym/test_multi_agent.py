import warnings

import numpy as np
import pytest

from analytic import InputError
from ranslice_gym import RanSliceEnv
from ranslice_gym.multi_agent import RanSliceParallelEnv, RanSliceQuotaParallelEnv
from tests.builders import changed

with warnings.catch_warnings():
    # PettingZoo's test package imports its own environments in a way that it has deprecated.
    warnings.simplefilter("ignore")
    from pettingzoo.test import parallel_api_test, parallel_seed_test


@pytest.mark.parametrize(
    ("agents", "resources", "action_mode"),
    [
        ("mvno", "own", "sets"),
        ("mvno", "shared", "scores"),
        ("cell", "own", "scores"),
        ("cell", "shared", "sets"),
        ("slice", "own", "sets"),
        ("slice", "shared", "scores"),
    ],
)
def test_pettingzoos_own_tests_pass(agents, resources, action_mode):
    def make():
        options = {"view": resources, "rewards": resources, "action_mode": action_mode}
        return RanSliceParallelEnv("paper-multi", agents=agents, horizon_s=5, **options)

    parallel_api_test(make(), num_cycles=200)
    parallel_seed_test(make)


@pytest.mark.parametrize("options", [{}, {"reward": "cost"}, {"flow_sizes": "fixed"}])
def test_the_agents_parts_add_up_to_the_single_environment(options):
    single, split = RanSliceEnv("congested", **options), RanSliceParallelEnv("congested", **options)
    single.reset(seed=1)
    split.reset(seed=1)
    for action in np.random.default_rng(0).uniform(-1, 1, (100, 15)):
        observation, reward, *_ = single.step(action)
        views, rewards, *_ = split.step(dict(zip(split.agents, action.reshape(3, 5), strict=True)))
        assert (np.concatenate(list(views.values())) == observation).all()
        assert sum(rewards.values()) == pytest.approx(reward, abs=1e-12)


@pytest.mark.parametrize("agents", ["mvno", "slice"])
def test_an_agents_mask_allows_the_sets_with_a_channel_per_flow(agents):
    env = RanSliceParallelEnv("paper-multi", agents=agents, action_mode="sets")
    _, infos = env.reset(seed=0)
    for _ in range(40):
        actions = {a: env.action_space(a).sample(infos[a]["action_mask"]) for a in env.agents}
        for agent, info in infos.items():
            for mask, flows, chosen in zip(
                info["action_mask"], info["flows"], actions[agent], strict=True
            ):
                busy = min(flows, len(mask).bit_length() - 1)
                assert mask.tolist() == [n.bit_count() == busy for n in range(len(mask))]
                assert int(chosen).bit_count() == busy
        *_, infos = env.step(actions)


def test_own_rewards_follow_the_loads_of_the_episode():
    single, split = RanSliceEnv(), RanSliceParallelEnv()
    for options in ({"loads": {"sp1": 9}}, {"load_profile": [(0, 2)]}, None):
        single.reset(seed=1, options=options)
        split.reset(seed=1, options=options)
        for action in np.random.default_rng(0).uniform(-1, 1, (30, 15)):
            rewards = split.step(dict(zip(split.agents, action.reshape(3, 5), strict=True)))[1]
            assert sum(rewards.values()) == pytest.approx(single.step(action)[1], abs=1e-12)


def test_the_event_task_still_takes_its_view_as_observations():
    env = RanSliceParallelEnv("congested", observations="shared")
    assert env.observation_space("cell1") == RanSliceEnv("congested").observation_space


def test_only_agents_that_are_alike_share_a_group():
    assert list(map(len, RanSliceQuotaParallelEnv("hex-7").group_map.values())) == [7]
    scenario = changed("congested")
    scenario["slices"][1]["max_flows"] = 3
    groups = RanSliceParallelEnv(scenario).group_map
    assert groups == {"agents": ["cell1", "cell3"], "agents_2": ["cell2"]}


def test_a_missing_action_is_refused():
    env = RanSliceParallelEnv()
    env.reset(seed=0)
    with pytest.raises(InputError, match='"cell2" needs an action'):
        env.step({"cell1": np.zeros(5)})
