import copy
import json
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from stable_baselines3.common.env_checker import check_env as sb3_check_env
from stable_baselines3.common.env_util import make_vec_env

import ranslice_gym
from analytic import InputError, load_scenario
from analytic.network.scenario.loading import scenario_text
from ranslice_gym.sb3 import RanSliceVecEnv
from tests.builders import python, scenario

IDS = sorted(env_id for env_id in gym.registry if env_id.startswith("RanSlice"))
VARIANTS = [
    {},
    {"action_mode": "sets", "idle": True, "observe_channels": True},
    {"action_mode": "placement", "vary_loads": True, "observe_loads": True},
    {"fidelity": "flow", "flow_sizes": "pareto", "reward": "lt", "load_profile": [(1, 2)]},
]
# Their rates take many seconds to build.
CITIES = ("Uma57", "CityServices")
# Beside each task's own id: one with many rows. test_real_networks.py draws areas.
DRAWN = ("RanSliceQuota-Hex19-v0",)


def case(env_id, options=None, is_quick=True):
    is_quick &= not any(name in env_id for name in CITIES)
    return pytest.param(env_id, options or {}, marks=() if is_quick else pytest.mark.release)


CASES = [*map(case, IDS), *(case("RanSlice-v0", options) for options in VARIANTS[1:])]


def actions(space, count):
    space = copy.deepcopy(space)
    space.seed(0)
    return [space.sample() for _ in range(count)]


@pytest.mark.parametrize(("env_id", "options"), CASES)
def test_both_checkers_pass_with_no_warning(env_id, options):
    check_env(gym.make(env_id, **options).unwrapped, skip_render_check=True)
    sb3_check_env(gym.make(env_id, **options))


@pytest.mark.parametrize(
    ("env_id", "options"),
    [case(env_id, is_quick=env_id.count("-") == 1 or env_id in DRAWN) for env_id in IDS],
)
def test_every_render_mode_passes_the_checker(env_id, options):
    check_env(gym.make(env_id, **options).unwrapped)


@pytest.mark.parametrize(("env_id", "options"), CASES)
def test_seeding_pickling_and_copying_reproduce_a_trajectory(env_id, options):
    env, again, other = (gym.make(env_id, **options) for _ in range(3))
    steps = actions(env.action_space, 60)
    for each, seed in ((env, 3), (again, 3), (other, 4)):
        each.reset(seed=seed)
        for action in steps[:30]:
            each.step(action)
    envs = env, again, pickle.loads(pickle.dumps(env)), copy.deepcopy(env), other
    first, *same, different = (
        [*map(e.step, steps[30:]), e.reset(), e.step(steps[0])] for e in envs
    )
    assert all(data_equivalence(first, trajectory, exact=True) for trajectory in same)
    assert not data_equivalence(first, different, exact=True)


@pytest.mark.parametrize("options", VARIANTS)
@pytest.mark.parametrize("threads", [1, 2])
def test_vector_copies_follow_single_environments_across_episodes(options, threads):
    native = gym.make_vec("RanSlice-v0", 5, horizon_s=4, threads=threads, **options)
    looped = gym.make_vec("RanSlice-v0", 5, "sync", horizon_s=4, **options)
    assert isinstance(native, ranslice_gym.RanSliceVectorEnv)
    assert native.metadata["autoreset_mode"] == looped.metadata["autoreset_mode"]
    steps = actions(native.action_space, 150)
    ours, theirs = ([envs.reset(seed=7), *map(envs.step, steps)] for envs in (native, looped))
    assert data_equivalence(ours, theirs, exact=True)
    assert sum(step[3].sum() for step in ours[1:]) > 5


def test_a_threaded_vector_environment_can_be_copied():
    envs = gym.make_vec("RanSlice-v0", 4, threads=2)
    envs.reset(seed=0)
    (action,) = actions(envs.action_space, 1)
    envs.step(action)
    twin = pickle.loads(pickle.dumps(envs))
    assert data_equivalence(twin.step(action), envs.step(action), exact=True)


@pytest.mark.parametrize("options", VARIANTS)
def test_the_sb3_adapter_matches_sb3s_own_loop(options):
    options = options | {"horizon_s": 4}
    native = RanSliceVecEnv(3, **options)
    looped = make_vec_env("RanSlice-v0", 3, seed=5, env_kwargs=options)
    native.seed(5)
    assert (native.reset() == looped.reset()).all()
    finished = 0
    for action in np.reshape(
        actions(native.action_space, 300), (100, 3, *native.action_space.shape)
    ):
        ours, theirs = native.step(action), looped.step(action)
        finished += sum(info.pop("episode", None) is not None for info in theirs[3])
        assert data_equivalence(ours, theirs, exact=True)
        assert data_equivalence(native.reset_infos, looped.reset_infos, exact=True)
    assert finished > 2


def test_the_sb3_adapter_answers_attribute_and_method_calls():
    envs = RanSliceVecEnv(3, action_mode="sets", render_mode="ansi")
    envs.reset()
    envs.set_attr("tag", 4, indices=1)
    assert envs.get_attr("tag", [1]) == [4]
    assert envs.get_attr("render_mode") == ["ansi"] * 3
    assert envs.has_attr("action_masks")
    assert not envs.has_attr("nothing")
    assert not RanSliceVecEnv(1).has_attr("nothing")
    assert np.stack(envs.env_method("action_masks")).shape == (3, 96)
    assert "cell1 s1" in envs.env_method("render", indices=2)[0]


def test_a_step_returns_plain_types():
    env = gym.make("RanSlice-v0")
    env.reset(seed=0)
    _, reward, terminated, truncated, info = env.step(np.zeros(15))
    assert [type(v) for v in (reward, terminated, truncated, info["dt"])] == [
        float,
        bool,
        bool,
        np.float64,
    ]


@pytest.mark.parametrize("form", [str, Path, dict, load_scenario])
def test_any_form_of_scenario_leaves_a_spec_that_is_json(form):
    Path("toy.toml").write_text(scenario_text(load_scenario(scenario())))
    source = form("toy.toml" if form in (str, Path) else scenario())
    for env in (
        gym.make("RanSlice-v0", scenario=source),
        gym.make_vec("RanSlice-v0", scenario=source),
    ):
        arguments = json.loads(env.spec.to_json())["kwargs"]
        assert load_scenario(arguments["scenario"]) == load_scenario(scenario())


def test_the_imports_are_light_and_an_environment_works_beside_a_policies_file():
    Path("policies.py").write_text("raise SystemExit('the wrong policies')")
    script = (
        "import gymnasium, sys; env = gymnasium.make('ranslice_gym:RanSlice-v0'); env.reset();"
        "env.step(env.action_space.sample()); sys.path.remove(''); import policies;"
        "print({'torch', 'matplotlib'} & set(sys.modules))"
    )
    assert python("-c", script).stdout.strip() == "set()"


@pytest.mark.parametrize(
    ("mode", "action", "message"),
    [
        ("scores", np.zeros(14), r"shape \(15,\)"),
        ("scores", np.zeros((1, 15)), r"shape \(15,\)"),
        ("scores", np.full(15, np.nan), "NaN"),
        ("scores", "all", "array of numbers"),
        ("sets", [0, 0], r"shape \(3,\)"),
        ("sets", [0, 32, 0], "not 32"),
        ("placement", np.nan, "not nan"),
        ("placement", -1, "not -1"),
    ],
)
def test_a_malformed_action_raises_and_changes_nothing(mode, action, message):
    env = ranslice_gym.RanSliceEnv(action_mode=mode)
    env.reset(seed=1)
    twin, (valid,) = copy.deepcopy(env), actions(env.action_space, 1)
    with pytest.raises(InputError, match=message):
        env.step(action)
    assert data_equivalence(env.step(valid), twin.step(valid), exact=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 5}, 'Did you mean "horizon_s"'),
        ({"horizon_s": -1}, "positive"),
        ({"reward": "delay"}, "unknown reward"),
        ({"idle": "no"}, "True or False"),
        ({"action_mode": "placement", "idle": True}, "cannot idle"),
        ({"load_profile": [(2, 1), (1, 1)]}, "increasing"),
        ({"load_profile": [1, 2, 3]}, "pairs"),
        ({"scenario": "hex-19", "reward": "lt"}, r'1.14e\+16 states.*reward "isolation"'),
    ],
)
def test_a_wrong_option_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        gym.make("RanSlice-v0", **options)


def test_frames_show_busy_and_interfered_channels():
    busy = scenario(load=1e4, max_flows=[2, 1], name="$x^$")
    env = gym.make("RanSlice-v0", scenario=busy, render_mode="ansi")
    env.reset(seed=0)
    frames = [env.render()]
    env.step(np.array([1, 1, -1, 1], np.float32))
    frames.append(env.render())
    assert "s1  ..  2/2 flows, 2 waiting" in frames[0]
    assert "s1  ox  2/2 flows, 0 waiting" in frames[1]
    assert "s2  .x  1/1 flows" in frames[1]
