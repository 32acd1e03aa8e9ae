"""An episode's steps as arrays, for offline reinforcement learning."""

from collections.abc import Callable
from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import InputError
from policies.episodes.rollout import Playback
from policies.tasks.recording import FORMAT_VERSION, MAX_RECORDED_BYTES, Recorder


def transitions(
    playback: Playback, recorder: Recorder, report: Callable[[float], None]
) -> dict[str, Any]:
    """Play the episode to its end. `report` gets the share of it that is done."""
    engine, clock, observations = playback.engine, playback.state.clocks[0], [playback.observation]
    steps: list[tuple[Any, ...]] = []
    # A Python object for each array of a step costs about as much as 150 more numbers.
    most = MAX_RECORDED_BYTES // (8 * (len(observations[0]) + engine.state.occupied.size + 150))

    def note(scores: FloatArray, before: IntArray) -> None:
        if len(steps) == most:
            raise InputError(f"the episode has over {most:,} steps, the limit. Shorten it.")
        observations.append(playback.observation)
        steps.append((scores, engine.buffers.rewards[0], engine.buffers.dt_s[0], before))
        recorder.note_step(before)
        report(clock.now_s / clock.horizon_s)

    playback.on_step = note
    playback.run_until(clock.horizon_s)
    scores, rewards, dt_s, flows = map(np.array, zip(*steps, strict=True))
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, "rewards": rewards, "dt": dt_s}
    arrays |= {"observations": observations[:-1], "next_observations": observations[1:]}
    arrays |= {"flows": flows, "terminals": np.zeros(len(steps), bool)}
    arrays |= {"timeouts": np.arange(len(steps)) == len(steps) - 1}
    return arrays | recorder.actions(scores, flows)


def episode_return(playback: Playback) -> float:
    rewards: list[float] = []
    playback.on_step = lambda *_: rewards.append(playback.engine.buffers.rewards[0])
    playback.run_until(playback.state.clocks[0].horizon_s)
    return float(np.sum(rewards))
