"""The native vector environment beside SyncVectorEnv, and the SB3 adapter beside DummyVecEnv."""

import copy
import json
import os

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import DummyVecEnv

from analytic import InputError
from ranslice_gym import RanSliceEnv, RanSliceVectorEnv
from ranslice_gym.multi_agent import RanSliceParallelEnv
from ranslice_gym.sb3 import RanSliceVecEnv
from tests.builders import python


def native_and_sync(autoreset_mode=AutoresetMode.NEXT_STEP, **options):
    mode = {"autoreset_mode": autoreset_mode}
    return (
        gym.make_vec("RanSlice-v0", 3, **mode, **options),
        gym.make_vec("RanSlice-v0", 3, "sync", mode, **options),
    )


def native_and_dummy(**options):
    return RanSliceVecEnv(3, **options), DummyVecEnv(
        [lambda: gym.make("RanSlice-v0", **options)] * 3
    )


def assert_alike(pair, use):
    ours, theirs = map(use, pair)
    assert data_equivalence(ours, theirs, exact=True), (ours, theirs)
    return ours


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("steps", [None, 9])
def test_every_autoreset_mode_and_a_step_limit_match_sync(mode, steps):
    def run(envs):
        calls.clear()
        envs.action_space.seed(0)
        results = [envs.reset(seed=3, options={"horizon_s": 3})]
        for _ in range(80):
            results.append(envs.step(envs.action_space.sample()))
            truncated = results[-1][3]
            if mode == AutoresetMode.DISABLED and truncated.any():
                results.append(envs.reset(options={"reset_mask": truncated}))
        return [len(calls), envs.metadata["autoreset_mode"], envs.autoreset_mode, *results]

    calls = []
    reward = {"reward": lambda step: calls.append(1) or step.dt} if steps else {}
    pair = native_and_sync(mode, horizon_s=1.5, max_episode_steps=steps, **reward)
    results = assert_alike(pair, run)[3:]
    assert sum(result[3].sum() for result in results if len(result) == 5) > 9


def test_with_autoreset_disabled_a_finished_sub_environment_must_be_reset():
    envs = RanSliceVectorEnv(2, autoreset_mode="Disabled", max_episode_steps=1)
    envs.reset()
    envs.step(np.zeros((2, 15)))
    envs.reset(options={"reset_mask": np.array([True, False])})
    with pytest.raises(gym.error.ResetNeeded, match="Sub-environment 1"):
        envs.step(np.zeros((2, 15)))


def test_a_masked_reset_takes_seeds_and_options_and_leaves_the_rest():
    def run(envs):
        options = {"reset_mask": np.array([False, True, False]), "loads": {"sp1": 9}}
        return [
            envs.reset(seed=[4, 5, 6]),
            envs.step(np.zeros((3, 15))),
            envs.reset(seed=10, options=options),
            envs.np_random_seed,
            [generator.random() for generator in envs.np_random],
            envs.step(np.zeros((3, 15))),
        ]

    assert assert_alike(native_and_sync(), run)[3] == (4, 11, 6)


@pytest.mark.parametrize(
    ("mask", "error"),
    [
        ([True] * 3, TypeError),
        (np.ones(3), TypeError),
        (np.ones(2, bool), ValueError),
        (np.zeros(3, bool), ValueError),
    ],
)
def test_a_wrong_reset_mask_is_refused(mask, error):
    with pytest.raises(error, match="reset_mask"):
        RanSliceVectorEnv(3).reset(options={"reset_mask": mask})


@pytest.mark.parametrize(
    ("mode", "actions"),
    [("placement", np.full(3, -1)), ("scores", np.full((3, 15), np.nan)), ("sets", [None] * 3)],
)
def test_the_action_of_a_finished_sub_environment_is_ignored(mode, actions):
    envs, twin = (RanSliceVectorEnv(3, action_mode=mode, max_episode_steps=1) for _ in range(2))
    valid, given = np.zeros(envs.action_space.shape), copy.deepcopy(actions)
    for each in (envs, twin):
        each.reset(seed=0)
        each.step(valid)
    assert data_equivalence(envs.step(given), twin.step(valid), exact=True)
    np.testing.assert_equal(given, actions)


def test_call_get_attr_and_set_attr_match_sync():
    def run(envs):
        first = envs.reset(seed=1)
        envs.set_attr("tag", [1, 2, 3])
        envs.set_attr("label", "a")
        names = "tag", "label", "render_mode", "action_masks", "sample_mask", "horizon_s", "idle"
        return [
            first,
            [envs.get_attr(name) for name in names],
            envs.call("step", np.zeros(3, int)),
            [snapshot.flows for snapshot in envs.call("snapshot")],
            envs.render(),
            envs.call("reset", seed=5, options={"horizon_s": 1}),
            envs.step(np.zeros((3, 3), int)),
            [(spec.id, spec.kwargs, spec.max_episode_steps) for spec in envs.get_attr("spec")],
            envs.get_attr("action_space")[0].nvec,
        ]

    pair = native_and_sync(action_mode="sets", render_mode="ansi", max_episode_steps=7)
    assert_alike(pair, run)
    for envs in pair:
        with pytest.raises(AttributeError):
            envs.get_attr("nothing")
        with pytest.raises(ValueError, match="3"):
            envs.set_attr("tag", [1, 2])


def test_a_spec_with_an_autoreset_mode_is_json_and_makes_the_same_environment():
    envs = gym.make_vec("RanSlice-v0", 2, autoreset_mode=AutoresetMode.SAME_STEP, copy=False)
    assert json.loads(envs.spec.to_json())["kwargs"]["autoreset_mode"] == "SameStep"
    assert gym.make_vec(envs.spec).autoreset_mode == AutoresetMode.SAME_STEP
    assert RanSliceVectorEnv().metadata["autoreset_mode"] == AutoresetMode.NEXT_STEP


def test_the_sb3_adapter_matches_dummy_vec_env():
    def run(envs):
        envs.seed(2)
        envs.set_options([{"horizon_s": 0.1}, {}, {"loads": {"sp1": 9}}])
        return [
            envs.reset(),
            [envs.step(np.zeros((3, 3), int)) for _ in range(12)],
            list(envs.reset_infos),
            envs.get_attr("action_masks")[1](),
            envs.env_method("action_masks", indices=[2, -3]),
            envs.env_method("sample_mask"),
            envs.env_method("reset", seed=1, options=None, indices=1),
            envs.env_method("step", np.zeros(3, int), indices=[0]),
            envs.env_method("render"),
            envs.env_method("get_wrapper_attr", "horizon_s"),
            envs.get_attr("np_random_seed"),
            [envs.metadata["render_fps"], envs.get_attr("metadata")[0]["render_modes"]],
            [(spec.id, spec.max_episode_steps) for spec in envs.get_attr("spec")],
            [envs.has_attr(name) for name in ("snapshot", "unwrapped", "nothing")],
            envs.reset(),
        ]

    pair = native_and_dummy(action_mode="sets", render_mode="ansi", max_episode_steps=5)
    assert_alike(pair, run)
    for envs in pair:
        with pytest.warns(UserWarning, match="rgb_array"):
            assert envs.get_images() == [None] * 3


@pytest.mark.parametrize(
    "make", [RanSliceEnv, RanSliceVectorEnv, RanSliceVecEnv, RanSliceParallelEnv]
)
def test_every_form_draws_its_reset_in_human_mode_and_refuses_a_keyword_as_python_does(
    make, capsys
):
    make(render_mode="human").reset()
    assert "t = 0.00 s" in capsys.readouterr().out
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'") as caught:
        make(frameskip=1)
    assert isinstance(caught.value, InputError)


THREADS_AND_A_FORK = """
import contextlib
import multiprocessing
from concurrent.futures import ThreadPoolExecutor
import threading
import numba
import numpy as np
from ranslice_gym import RanSliceVectorEnv

def total(threads):
    envs = RanSliceVectorEnv(256, threads=threads, horizon_s=9)
    envs.reset(seed=0)
    return sum(envs.step(np.zeros((256, 15)))[1].sum() for _ in range(100))

def in_child():
    return total(3), threading.active_count()

expected = total(1)
with ThreadPoolExecutor(2) as pool:
    assert list(pool.map(total, [2, 3, 2, 3])) == [expected] * 4
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(in_child).get(120) == (expected, 3)
# Of numba's own threading layers, one dies in a fork and one beside a second thread.
with contextlib.suppress(ValueError):
    raise SystemExit(f"The layer {numba.threading_layer()} has started.")
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_threads_survive_two_python_threads_and_a_fork():
    python("-c", THREADS_AND_A_FORK)
