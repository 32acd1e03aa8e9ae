import gymnasium as gym
import numpy as np
import pytest

from analytic import hexagonal_scenario
from policies import load_policy


@pytest.mark.parametrize("name", ["lt", "max-weight"])
def test_remembering_the_other_groups_changes_no_decision(name):
    city = hexagonal_scenario(12, slices_per_cell=3)
    envs, policy = gym.make_vec("RanSlice-v0", 3, scenario=city), load_policy(name, city)
    envs.reset(seed=0)
    for _ in range(60):
        scores = policy.act(envs.snapshot())
        np.testing.assert_array_equal(scores, type(policy)().act(envs.snapshot()))
        envs.step(scores)
