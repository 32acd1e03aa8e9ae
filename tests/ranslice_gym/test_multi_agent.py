import warnings

import numpy as np
import pytest

from analytic import InputError
from ranslice_gym import RanSliceEnv
from ranslice_gym.multi_agent import RanSliceParallelEnv

with warnings.catch_warnings():
    # PettingZoo's test package imports its own environments in a way that it has deprecated.
    warnings.simplefilter("ignore")
    from pettingzoo.test import parallel_api_test, parallel_seed_test


@pytest.mark.parametrize("agents", ["mvno", "cell", "slice"])
@pytest.mark.parametrize("sharing", ["own", "shared"])
@pytest.mark.parametrize("action_mode", ["scores", "sets"])
def test_pettingzoos_own_tests_pass(agents, sharing, action_mode):
    def make():
        options = {"observations": sharing, "rewards": sharing, "action_mode": action_mode}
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


def test_a_missing_action_is_refused():
    env = RanSliceParallelEnv()
    env.reset(seed=0)
    with pytest.raises(InputError, match='"cell2" needs an action'):
        env.step({"cell1": np.zeros(5)})
