"""A copy of a running environment with a generator of its own has a future of its own."""

import copy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from analytic import Network, ResultWarning
from ranslice_gym import RanSliceControlEnv, RanSliceEnv
from ranslice_gym.multi_agent import RanSliceControlParallelEnv
from ranslice_gym.sb3 import RanSliceControlVecEnv
from tests.builders import changed, scenario

ZEROS = np.zeros(12, np.float32)


def branches(env, count):
    for seed in range(count):
        branch = copy.deepcopy(env)
        branch.np_random = np.random.default_rng(seed)
        yield branch


@pytest.mark.parametrize(
    ("daily_load", "options", "seconds"),
    [
        (None, {}, 5),
        (None, {"load_profile": [[0, 1], [7, 0], [9, 3]]}, 5),
        ([4, 0], {"trace_start_s": 1}, 8),
    ],
)
def test_copies_count_poisson_arrivals_at_the_load_that_is_due(daily_load, options, seconds):
    document = changed("two-cells") | ({"day_s": 4} if daily_load else {})
    for provider in document["providers"] if daily_load else ():
        provider["daily_load"] = daily_load
    env = RanSliceControlEnv(document, period_s=5, **options)
    env.reset(seed=0)
    env.step(ZEROS)
    counts = [branch.step(ZEROS)[4]["arrived"].sum() for branch in branches(env, 300)]
    # From 5 to 10 s: 2 s at 1 and 1 s at 3, or of the days 2 s at 4.
    expected = Network(document).arrival_rate.sum() * seconds
    assert np.mean(counts) == pytest.approx(expected, abs=4 * (expected / 300) ** 0.5)
    assert np.var(counts) == pytest.approx(expected, rel=0.3)


def test_the_flows_under_way_end_at_other_times_with_the_same_mean():
    document = scenario(((0, 20),), load=1.5, max_flows=2)
    env = RanSliceEnv(document, load_profile=[[0, 50], [1, 0]])
    env.reset(seed=0)
    now_s = 0
    while now_s < 0.9:
        now_s += env.step([1, 1])[4]["dt"]
    before, (flows,) = env.snapshot(), env.snapshot().flows[0]
    ends_s = []
    for branch in branches(env, 300):
        assert branch.snapshot().flows.tolist() == before.flows.tolist()
        elapsed_s, info = 0, {"flows": [flows]}
        while info["flows"][0] >= flows:
            info = branch.step([1, 1])[4]
            elapsed_s += info["dt"]
        ends_s.append(elapsed_s)
    mean_s = 80 / Network(document).clear_rate_mbps[0] / 2
    assert flows == 2
    assert [np.mean(ends_s), np.std(ends_s)] == pytest.approx([mean_s] * 2, rel=0.25)


def test_every_form_of_environment_can_be_reseeded_and_the_original_is_untouched():
    vector, parallel = (
        gym.make_vec("RanSliceControl-v0", 2, period_s=20),
        RanSliceControlParallelEnv(period_s=20),
    )
    sb3 = RanSliceControlVecEnv(2, period_s=20)
    sb3.seed(0)
    sb3.reset(), vector.reset(seed=0), parallel.reset(seed=0)
    actions = {agent: np.zeros(6) for agent in parallel.agents}
    for env, step in (
        (vector, lambda own: own.step([ZEROS] * 2)[4]["offered_mbit"].sum()),
        (parallel, lambda own: own.step(actions)[4]["west"]["offered_mbit"].sum()),
    ):
        untouched = step(copy.deepcopy(env))
        assert len({*map(step, branches(env, 3)), *map(step, branches(env, 3)), untouched}) == 4
        assert step(env) == untouched
    branch = copy.deepcopy(sb3)
    branch.set_attr("np_random", np.random.default_rng(1), 1)
    (first, second), (same, other) = (own.step(np.zeros((2, 12)))[1] for own in (sb3, branch))
    assert (first == same, second == other) == (True, False)


def test_the_next_episode_is_the_one_that_the_generator_gives():
    env, fresh = RanSliceEnv(), RanSliceEnv()
    env.reset(seed=0)
    env.np_random = np.random.default_rng(5)
    env.reset(), fresh.reset(seed=5)
    assert env.step(np.zeros(15))[4]["dt"] == fresh.step(np.zeros(15))[4]["dt"]


def test_a_replay_says_that_its_future_is_fixed():
    Path("a.csv").write_text("time_s,slice,size_mbit\n1,s1,5\n2,s1,5\n")
    env = RanSliceEnv(arrivals="a.csv")
    env.reset(seed=0)
    env.step(np.zeros(15))
    with pytest.warns(ResultWarning, match="replayed"):
        env.np_random = np.random.default_rng(1)
