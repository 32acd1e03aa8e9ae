"""Run one episode, and keep each flow's record and each step's transition."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import InputError
from analytic.core.files import check_output, checked_plot, whole_file
from analytic.network import Network
from analytic.scenario.loading import ScenarioSource
from policies.episodes.rollout import Playback
from policies.jobs import Progress, silent
from policies.loading import PolicySource
from policies.resolving import resolve
from policies.tasks.recording import FORMAT_VERSION, MAX_RECORDED_BYTES
from policies.tasks.registry import stated_keywords
from ranslice_gym.tasks.registry import TASKS

_OPTIONS = dict.fromkeys(name for task in TASKS.values() for name in task.defaults())
_KEYWORDS = ("task", "max_violations", *_OPTIONS)


def record_episode(
    scenario: ScenarioSource,
    policy: PolicySource,
    out: str | os.PathLike[str],
    *,
    seed: int = 0,
    force: bool = False,
    progress: Progress = silent,
    plot: str | os.PathLike[str] | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Run one episode and write it into a folder, as `ranslice record` does.

    flows.csv has each flow's record, and serves as the environment's `arrivals`, to replay the
    traffic under another policy. transitions.npz has each step, for offline reinforcement learning.
    A controller's episode also gets periods.csv, with each slice's figures in each period.

    Args:
        scenario: A built-in name, the path of a TOML file, a mapping with its keys, or a
            `Scenario`.
        policy: In any form that `load_policy` takes.
        out: The folder to write into.
        seed: Fixes the traffic.
        force: Replace what is in the folder.
        progress: Called with the name of a task, the work done and the whole work. By default
            nothing is reported.
        plot: For a controller: a .png, .svg or .pdf file for its shares, the load and the
            violations. By default none is drawn.
        **options: Those of `RanSliceEnv`, such as `horizon_s` (200 simulated seconds by default),
            `arrivals` or `trace_start_s`. With `task="control"`, `period_s` or a trained
            controller, they are those of `RanSliceControlEnv`, and with `task="quota"` those
            of `RanSliceQuotaEnv`.

    Returns:
        A dictionary of the `policy`, its `steps` and `return`, the flows that were `served`,
            `blocked` and `unfinished`, and the served flows' mean `delay_s`. Where they apply, it
            also has the `late` flows and `trace_start_s`.

    Raises:
        InputError: For a wrong option, a folder that is in use, or an episode that would take over
            2 GB.

    Example:
        >>> import policies
        >>> summary = policies.record_episode("congested", "lt", "episode", horizon_s=10)
        >>> summary["served"] > 0
        True
    """
    keywords, folder = stated_keywords(locals(), _KEYWORDS), Path(out).expanduser()
    call = resolve(Network(scenario), [policy], keywords, seed)
    call.check_all_used(is_recorded=True)
    playback = Playback(call, call.candidates[0], seed)
    check_output(folder, force, folder=True)
    if plot is not None and not call.toolkit.recorder_type.has_plot:
        raise InputError("The plot shows a controller's shares, so it needs a period.")
    picture = None if plot is None else checked_plot(plot, force)
    engine, clock, name = playback.engine, playback.state.clocks[0], playback.policy.name
    recorder, observations = call.toolkit.recorder_type(engine), [playback.observation]
    steps: list[tuple[Any, ...]] = []
    # A Python object for each array of a step costs about as much as 150 more numbers.
    most = MAX_RECORDED_BYTES // (8 * (len(observations[0]) + engine.state.occupied.size + 150))

    def note(scores: FloatArray, before: IntArray) -> None:
        if len(steps) == most:
            raise InputError(f"the episode has over {most:,} steps, the limit. Shorten it.")
        observations.append(playback.observation)
        steps.append((scores, engine.buffers.rewards[0], engine.buffers.dt_s[0], before))
        recorder.note_step(before)
        progress("Recording", math.ceil(100 * clock.now_s / clock.horizon_s), 100)

    playback.on_step = note
    playback.run_until(clock.horizon_s)
    recorder.write(folder, picture, f"{name} on {engine.network.scenario.name}")
    scores, rewards, dt_s, flows = map(np.array, zip(*steps, strict=True))
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, "rewards": rewards, "dt": dt_s}
    arrays |= {"observations": observations[:-1], "next_observations": observations[1:]}
    arrays |= {"flows": flows, "terminals": np.zeros(len(steps), bool)}
    arrays |= {"timeouts": np.arange(len(steps)) == len(steps) - 1}
    with whole_file(folder / "transitions.npz") as file:
        np.savez_compressed(file, **arrays, **dict[str, Any](recorder.actions(scores, flows)))
    is_window = call.options.traffic.trace_start_s is not None or clock.cycle_s
    return {
        "policy": name,
        "steps": len(steps),
        "return": float(sum(step[1] for step in steps)),
        **recorder.summary(float(clock.now_s)),
        **({"trace_start_s": float(clock.schedule_start_s)} if is_window else {}),
    }
