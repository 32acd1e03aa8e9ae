import gymnasium as gym
import numpy as np
import pytest

import policies
from ranslice_gym.sb3 import RanSliceControlVecEnv
from tests.builders import with_slas

SCENARIO = with_slas("two-cells", 0.3, 2)


def steps(reward, scenario=SCENARIO):
    env = gym.make("RanSliceControl-v0", scenario=scenario, reward=reward)
    env.reset(seed=0)
    env.action_space.seed(0)
    return [env.step(env.action_space.sample()) for _ in range(40)]


@pytest.mark.parametrize("reward", ["cost", "sla", "spectrum", lambda period: 0.0])
def test_the_constraint_cost_is_what_the_sla_reward_counts_whatever_the_reward(reward):
    expected = [-step[1] for step in steps("sla")]
    assert [step[4]["cost"] for step in steps(reward)] == pytest.approx(expected)
    assert max(expected) > 0


@pytest.mark.parametrize(("radio", "carriers_mhz"), [({}, 120), ({"prbs": 500}, 180)])
def test_the_spectrum_reward_is_minus_the_share_of_the_carriers_that_is_given(radio, carriers_mhz):
    found = steps("spectrum", SCENARIO | {"radio": SCENARIO["radio"] | radio})
    expected = [-20 * step[4]["channels"].sum() / carriers_mhz for step in found]
    assert [step[1] for step in found] == pytest.approx(expected)
    assert len(set(expected)) > 1


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_forms_give_a_cost_for_each_environment(mode):
    options = {"scenario": SCENARIO, "reward": "sla", "horizon_s": 10}
    envs = gym.make_vec("RanSliceControl-v0", 3, autoreset_mode=mode, **options)
    adapter = RanSliceControlVecEnv(3, **options)
    envs.reset(seed=0)
    adapter.reset()
    for _ in range(25):
        _, rewards, _, _, info = envs.step(actions := envs.action_space.sample())
        assert info.get("final_info", info)["cost"] == pytest.approx(-rewards)
        _, rewards, _, infos = adapter.step(actions)
        assert np.array([own["cost"] for own in infos]) == pytest.approx(-rewards)


def test_best_static_for_spectrum_gives_each_slice_its_fewest_channels():
    given = {"task": "control", "reward": "spectrum", "horizon_s": 20}
    policies.record_episode("two-cells", "best-static", "out", **given)
    with np.load("out/transitions.npz") as arrays:
        assert arrays["rewards"] == pytest.approx(-4 / 6)
