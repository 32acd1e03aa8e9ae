import copy
import os
import pickle
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from scipy import stats

from analytic import InputError, ResultWarning, load_scenario
from ranslice_gym import RanSliceEnv, RanSliceVectorEnv
from ranslice_gym.multi_agent import RanSliceParallelEnv
from ranslice_gym.sb3 import RanSliceVecEnv
from ranslice_gym.sim.spaces import COUNTS, LOADS, Observer
from tests.builders import scenario

TOY, ACTION = scenario(), np.array([1, 0, 0, 1], np.float32)
SETTINGS = [
    {"horizon_s": 3},
    {"loads": {"sp1": 4.0}},
    {"load_profile": [(0, 0.5), (2, 3)]},
    {"arrivals": "a.csv", "trace_start_s": 40},
    {"arrivals": "a.csv", "trace_start_s": "random", "horizon_s": 4},
    {"loads": {"sp1": 0.5}, "load_profile": [(1, 4)]},
    {},
]


@pytest.fixture(autouse=True)
def _trace(_own_folders):
    rows = "".join(f"{k / 2},s{1 + k % 2},{20 + k}\n" for k in range(200))
    Path("a.csv").write_text("time,slice,size\n" + rows)


def made_with(settings, **options):
    settings = {"horizon_s": 6} | settings
    return RanSliceEnv(load_scenario(TOY, loads=settings.pop("loads", None)), **settings, **options)


def episode(env, **reset):
    steps = [env.reset(**reset), env.step(ACTION)]
    while not steps[-1][3]:
        steps.append(env.step(ACTION))
    return steps


@pytest.mark.filterwarnings("ignore:.*observe_loads shows")
@pytest.mark.parametrize("options", [{}, {"reward": "lt", "observe_loads": True}])
def test_reset_options_give_the_episode_of_an_environment_made_with_them(options):
    env = made_with({}, **options)
    for seed, settings in enumerate(SETTINGS * 2):
        expected = episode(made_with(settings, **options), seed=seed)
        assert data_equivalence(episode(env, seed=seed, options=settings), expected, exact=True)
        env = pickle.loads(pickle.dumps(env))


def test_each_sub_environment_keeps_its_own_settings_while_others_change():
    envs = RanSliceVecEnv(len(SETTINGS), TOY, horizon_s=6, reward="lt")
    singles = [made_with({}, reward="lt") for _ in SETTINGS]
    envs.set_options(SETTINGS)
    envs.seed(0)
    envs.reset()
    for seed, (env, settings) in enumerate(zip(singles, SETTINGS, strict=True)):
        env.reset(seed=seed, options=settings)
    generator = np.random.default_rng(0)
    for _ in range(120):
        observations, rewards, dones, _ = envs.step(np.tile(ACTION, (len(singles), 1)))
        for index, env in enumerate(singles):
            observation, reward, _, truncated, _ = env.step(ACTION)
            assert (np.float32(reward), truncated) == (rewards[index], dones[index])
            assert (observations[index] == (env.reset()[0] if truncated else observation)).all()
        index, choice = generator.integers(len(SETTINGS), size=2).tolist()
        envs.env_method("reset", options=SETTINGS[choice], indices=index)
        singles[index].reset(options=SETTINGS[choice])


def test_new_loads_and_profiles_at_every_reset_take_no_more_memory():
    env, sizes = made_with({}), []
    for k in range(1, 30):
        env.reset(options={"loads": {"sp1": k / 10}, "load_profile": [(t, k) for t in range(99)]})
        sizes.append(len(pickle.dumps(env)))
    assert sizes[-1] < 1.05 * sizes[4]


@pytest.mark.parametrize("make", [RanSliceEnv, RanSliceVectorEnv, RanSliceParallelEnv])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 5}, 'Did you mean "horizon_s"'),
        ({"idle": True}, 'unknown reset option "idle"'),
        ({"horizon_s": 0}, "positive"),
        ({"loads": 2}, "a number for each provider"),
        ({"loads": {"sp9": 2}}, 'unknown provider "sp9"'),
        ({"loads": {"sp1": -2}}, "arrival_rate"),
        ({"loads": {"sp1": 2}, "arrivals": "a.csv"}, "cannot go with loads"),
        ({"arrivals": "missing.csv"}, "missing.csv"),
        ({"arrivals": 3}, "path"),
        ({"trace_start_s": 1}, "needs arrivals"),
        ({"arrivals": "a.csv", "trace_start_s": "any"}, '"random"'),
        ({"arrivals": "a.csv", "trace_start_s": 100}, "no arrival falls.*0 to 99.5 s"),
        (["horizon_s"], "must be a dict"),
    ],
)
def test_a_wrong_reset_option_is_refused_and_changes_nothing(make, options, message):
    env = make(scenario=TOY)
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    with pytest.raises(InputError, match=message):
        env.reset(seed=1, options=options)
    assert data_equivalence(env.reset(), twin.reset(), exact=True)


@pytest.mark.parametrize("mode", ["sync", "vector_entry_point"])
def test_set_attr_changes_all_later_episodes(mode):
    envs = gym.make_vec("RanSlice-v0", 2, mode, scenario=TOY)
    envs.set_attr("horizon_s", [3, 5])
    envs.set_attr("loads", {"sp1": 4.0})
    assert envs.get_attr("horizon_s") == (3, 5)
    assert envs.get_attr("loads") == ({"sp1": 4.0},) * 2
    for env, horizon_s in zip(envs.envs, (3, 5), strict=True):
        expected = made_with({"horizon_s": horizon_s, "loads": {"sp1": 4.0}})
        for seed in (0, None):
            assert data_equivalence(episode(env, seed=seed), episode(expected, seed=seed), True)
    for name in ("idle", "reward", "network", "horizon", "load"):
        with pytest.raises(InputError, match=r"is fixed|Did you mean"):
            envs.set_attr(name, True)


def test_a_new_horizon_holds_for_the_running_episode():
    envs, elapsed_s, dones = RanSliceVecEnv(1, TOY), 0, [False]
    envs.reset()
    envs.set_attr("horizon_s", 2)
    while not dones[0]:
        _, _, dones, infos = envs.step(ACTION[None])
        elapsed_s += infos[0]["dt"]
    assert elapsed_s == pytest.approx(2)


def test_a_refused_value_changes_no_sub_environment():
    envs = RanSliceVectorEnv(2, TOY)
    with pytest.raises(InputError, match="positive"):
        envs.set_attr("horizon_s", [3, -1])
    assert envs.get_attr("horizon_s") == (200, 200)


def test_assigning_an_option_takes_effect_or_raises_but_a_subclass_keeps_its_own():
    env = made_with({})
    env.horizon_s, env.render_mode = 2, "ansi"
    assert sum(step[-1]["dt"] for step in episode(env, seed=0)) == pytest.approx(2)
    assert env.render().startswith("t = 2.00 s")
    with pytest.raises(InputError, match="idle is fixed"):
        env.idle = True

    class Own(RanSliceEnv):
        def __init__(self):
            self.reward = 7
            super().__init__(TOY)

    assert Own().reward == 7


def test_the_observed_load_follows_the_profile():
    steps = [(0, 0.2), (5, 0), (9, 0), (10, 2), (10.01, 3)]
    env = RanSliceEnv(TOY, observe_loads=True, load_profile=steps, horizon_s=15)
    stated = env.network.arrival_rate * 80 / (2 * env.network.clear_rate_mbps)
    (observation, _), now_s, truncated, seen = env.reset(seed=0), 0, False, set()
    while not truncated:
        factor = [factor for time_s, factor in steps if time_s <= now_s][-1]
        assert observation[-2:] == pytest.approx(factor * stated / (1 + factor * stated))
        assert (
            Observer([COUNTS, LOADS], env.network, None).observe(env.snapshot())[0] == observation
        ).all()
        observation, _, _, truncated, info = env.step(ACTION)
        now_s, seen = now_s + info["dt"], seen | {factor}
    assert seen >= {0.2, 3}


def test_observing_loads_under_a_trace_says_what_it_shows():
    with pytest.warns(ResultWarning, match="the scenario's loads, not a trace's"):
        RanSliceEnv(TOY, arrivals="a.csv", observe_loads=True)


def test_a_window_is_the_trace_cut_by_hand():
    rows = "".join(f"{k / 2 - 40.25},s{1 + k % 2},{20 + k}\n" for k in range(81, 93))
    Path("cut.csv").write_text("time,slice,size\n" + rows)
    window = made_with({"arrivals": "a.csv", "trace_start_s": 40.25})
    assert data_equivalence(
        episode(window, seed=0), episode(made_with({"arrivals": "cut.csv"}), seed=0), exact=True
    )


def test_random_windows_spread_over_the_trace_and_can_be_replayed():
    env, starts_s = made_with({"arrivals": "a.csv", "trace_start_s": "random"}), []
    for seed in range(3000):
        env.reset(seed=seed)
        starts_s.append(env.window_start_s())
    assert stats.kstest(starts_s, stats.uniform(0, 93.5).cdf).pvalue > 0.001
    assert max(starts_s) <= 93.5
    chosen = episode(env, seed=0, options={"trace_start_s": starts_s[7]})
    assert data_equivalence(episode(env, seed=7), chosen, exact=True)


def test_a_random_window_is_never_empty():
    Path("gaps.csv").write_text("time,slice,size\n0,s1,9\n500,s1,9\n1000,s2,9\n")
    env = made_with({"arrivals": "gaps.csv", "trace_start_s": "random"})
    for seed in range(20):
        assert any(step[-1]["flows"].any() for step in episode(env, seed=seed))


def test_a_trace_that_was_rewritten_is_read_again(monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 5e9)
    env = made_with({})
    for time_s in (1, 2):
        Path("b.csv").write_text(f"time,slice,size\n{time_s},s1,9\n")
        os.utime("b.csv", (4e9 + time_s,) * 2)
        assert episode(env, options={"arrivals": "b.csv"})[1][4]["dt"] == time_s
