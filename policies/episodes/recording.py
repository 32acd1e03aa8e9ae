"""Run one episode, and keep each flow's record and each step's transition."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from analytic.core.errors import InputError, check_count
from analytic.core.files import check_output, checked_plot, whole_file
from analytic.network import Network
from analytic.scenario.loading import ScenarioSource
from policies.episodes import minari_dataset
from policies.episodes.rollout import Playback
from policies.episodes.transitions import transitions
from policies.jobs import Progress, silent
from policies.loading import PolicySource
from policies.resolving import resolve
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
    minari: bool = False,
    episodes: int | None = None,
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
        minari: Also write a Minari dataset into the folder minari/, with the mean returns of the
            baseline and of the best rule as its reference scores.
        episodes: The episodes of that dataset, whose seeds count up from `seed`. By default 10.
        **options: Those of `RanSliceEnv`, such as `horizon_s` (200 simulated seconds by default),
            `arrivals` or `trace_start_s`. With `task="control"`, `period_s` or a trained
            controller, they are those of `RanSliceControlEnv`, and with `task="quota"` those
            of `RanSliceQuotaEnv`.

    Returns:
        A dictionary of the `policy`, the model's `fidelity`, the `steps` and `return`, the flows
            that were `served`, `blocked` and `unfinished`, and the served flows' mean `delay_s`.
            Where they apply, it also has the `late` flows and `trace_start_s`, and with `minari`
            the `dataset`'s id and its reference scores.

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
    if episodes is not None:
        check_count("episodes", episodes, 1, 100_000)
        if not minari:
            raise InputError("episodes are those of a Minari dataset, so they need --minari.")
    if minari:
        minari_dataset.check_installed()
    call = resolve(Network(scenario), [policy], keywords, seed)
    call.check_all_used(is_recorded=True)
    playback = Playback(call, call.candidates[0], seed)
    check_output(folder, force, folder=True)
    if plot is not None and not call.toolkit.recorder_type.has_plot:
        raise InputError("The plot shows a controller's shares, so it needs a period.")
    picture = None if plot is None else checked_plot(plot, force)
    engine, clock, name = playback.engine, playback.state.clocks[0], playback.policy.name
    recorder = call.toolkit.recorder_type(engine)
    arrays = transitions(
        playback, recorder, lambda share: progress("Recording", math.ceil(100 * share), 100)
    )
    recorder.write(folder, picture, f"{name} on {engine.network.scenario.name}")
    with whole_file(folder / "transitions.npz") as file:
        np.savez_compressed(file, **arrays)
    seeds = range(seed, seed + (episodes or minari_dataset.DEFAULT_EPISODES))
    is_window = call.options.traffic.trace_start_s is not None or clock.cycle_s
    return {
        "policy": name,
        "fidelity": engine.options.flow_model.fidelity,
        "steps": len(arrays["rewards"]),
        "return": float(sum(arrays["rewards"])),
        **recorder.summary(float(clock.now_s)),
        **({"trace_start_s": float(clock.schedule_start_s)} if is_window else {}),
        **(minari_dataset.write_dataset(call, folder, seeds, progress) if minari else {}),
    }
