"""Record episodes: each flow and each step as files, or as a Minari dataset."""

import importlib.util
import math
import os
import shutil
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from analytic.core.errors import InputError, ResultWarning, check_count
from analytic.core.files import check_output, checked_plot, file_name, whole_file
from analytic.network.network import Network
from analytic.network.scenario.loading import ScenarioSource
from policies.episodes.rollout import Playback, episode_return, transitions
from policies.jobs import Progress, silent
from policies.loading import PolicySource
from policies.registry import stated_keywords, toolkit_of
from policies.resolving import Call, resolve
from ranslice_gym.registry import TASKS
from ranslice_gym.sim.engine import Engine
from ranslice_gym.sub_environment import single_spec

FOLDER, DEFAULT_EPISODES = "minari", 10


def check_installed() -> None:
    if not all(map(importlib.util.find_spec, ("minari", "h5py"))):
        raise InputError('--minari needs the extra: pip install ".[minari]"')


def write_dataset(call: Call, folder: Path, seeds: range, progress: Progress) -> dict[str, Any]:
    """An episode for each seed. Returns the dataset's id and its references."""
    import minari
    from minari.data_collector import EpisodeBuffer
    from minari.dataset.minari_storage import MinariStorage

    candidate = call.candidates[0]
    engine = Playback(call, candidate, seeds[0]).engine
    scenario, name = engine.network.scenario, candidate.policy.name
    dataset = f"ranslice/{file_name(scenario.name)}/{file_name(Path(name).name)}-v0"
    references = _references(call, engine, seeds, progress)
    spec = single_spec("", {"scenario": scenario} | engine.options.keywords(), type(candidate.task))
    # Minari cannot find the size of a dataset whose path is relative.
    with tempfile.TemporaryDirectory(prefix=".", dir=folder.absolute()) as draft:
        data = Path(draft, FOLDER, dataset, "data")
        data.mkdir(parents=True)
        storage = MinariStorage.new(data, engine.observation_space, engine.mode.space, spec)
        for done, seed in enumerate(seeds):
            progress("Recording the dataset", done, len(seeds))
            playback = Playback(call, candidate, seed)
            found = transitions(playback, call.toolkit.recorder_type(playback.engine), _nowhere)
            episode = EpisodeBuffer(
                seed=seed,
                observations=np.array([*found["observations"], found["next_observations"][-1]]),
                actions=found["actions"].astype(engine.mode.space.dtype),
                rewards=found["rewards"],
                terminations=found["terminals"],
                truncations=found["timeouts"],
                infos={"dt": np.append(0, found["dt"])},
            )
            storage.update_episodes([episode])
        progress("Recording the dataset", len(seeds), len(seeds))
        about = {"dataset_id": dataset, "algorithm_name": name, "requirements": ["ranslice-gym"]}
        about |= {"minari_version": minari.__version__, "dataset_size": storage.get_size()}
        storage.update_metadata(about | references | {"num_episodes_average_score": len(seeds)})
        shutil.rmtree(folder / FOLDER, ignore_errors=True)
        Path(draft, FOLDER).rename(folder / FOLDER)
    return {"dataset": dataset} | references


def _references(call: Call, engine: Engine, seeds: range, progress: Progress) -> dict[str, Any]:
    """The mean returns of the baseline and of the best rule, on the dataset's own traffic."""
    options, network = engine.options, engine.network
    toolkit, returns = toolkit_of(options.task), {}
    keywords = call.stated | options.keywords() | {"task": options.task.name}
    names = [toolkit.zero_policy, *toolkit.rules]
    names += ["optimal"] * bool(toolkit.gap(network, options.task, []))
    for done, name in enumerate(names):
        progress("Finding the reference scores", done, len(names))
        # A rule may need an SLA, or reports that are not exposed.
        with suppress(*[InputError] * (done > 0)), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* has no SLA, so", ResultWarning)
            own = resolve(network, [name], keywords, seeds[0])
            played = (Playback(own, own.candidates[0], seed) for seed in seeds)
            returns[name] = float(np.mean([episode_return(each) for each in played]))
    progress("Finding the reference scores", len(names), len(names))
    zero, best = names[0], max(returns, key=returns.__getitem__)
    if best == zero:
        message = f'no rule beats "{zero}" on these episodes, so there are no reference scores.'
        warnings.warn(message, ResultWarning, stacklevel=4)
        return {}
    found: dict[str, Any] = {"ref_min_policy": zero, "ref_min_score": returns[zero]}
    return found | {"ref_max_policy": best, "ref_max_score": returns[best]}


def _nowhere(share: float) -> None:
    """The episodes are reported whole."""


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
        check_installed()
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
    seeds = range(seed, seed + (episodes or DEFAULT_EPISODES))
    is_window = call.options.traffic.trace_start_s is not None or clock.cycle_s
    return {
        "policy": name,
        "fidelity": engine.options.flow_model.fidelity,
        "steps": len(arrays["rewards"]),
        "return": float(sum(arrays["rewards"])),
        **recorder.summary(float(clock.now_s)),
        **({"trace_start_s": float(clock.schedule_start_s)} if is_window else {}),
        **(write_dataset(call, folder, seeds, progress) if minari else {}),
    }
