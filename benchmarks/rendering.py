"""Frames of video."""

from functools import partial

import gymnasium as gym

import ranslice_gym  # noqa: F401
from benchmarks.measuring import in_turn, report, seconds

_FRAMES = 200
_IDS = ("RanSlice-PaperMulti-v0", "RanSlice-Hex19-v0", "RanSliceControl-ThreeServices-v0")


def _film(env_id: str) -> None:
    env = gym.make(env_id, render_mode="rgb_array")
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(_FRAMES):
        env.step(env.action_space.sample())
        env.render()
    env.close()


def frames() -> None:
    """From `gym.make` to the last frame, with a step before each. No file is encoded."""
    times_s = in_turn(3, *(partial(seconds, partial(_film, env_id)) for env_id in _IDS))
    for env_id, time_s in zip(_IDS, times_s, strict=True):
        report(f"{_FRAMES} frames of {env_id}", time_s, "s")
