"""Record episodes: each flow and each step as files, or as a Minari dataset."""

import importlib.util
import math
import shutil
import tempfile
import warnings
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np

from analytic import InputError, Network, ResultWarning
from analytic.core.files import check_output, checked_plot, file_name, whole_file
from analytic.network.scenario.loading import ScenarioSource
from policies.episodes.rollout import Playback, episode_return, transitions
from policies.jobs import Progress
from policies.loading import Call, PolicySource, resolve
from ranslice_gym.settings import Environment, File, Record
from ranslice_gym.sim.engine import Engine
from ranslice_gym.sub_environment import single_spec

_FOLDER, _DEFAULT_EPISODES = "minari", 10


@Record.taken_by
def record_episode(
    scenario: ScenarioSource, policy: PolicySource, out: File, **options: Any
) -> dict[str, Any]:
    """Run one episode and write it into a folder, as `ranslice record` does.

    flows.csv has each flow's record, and serves as the environment's `arrivals`, to replay the
    traffic under another policy. transitions.npz has each step, for offline reinforcement learning.
    A controller's episode also gets periods.csv, with each slice's figures in each period.
    The task and its settings are those of the environment, such as `RanSliceEnv`.

    Args:
        scenario: A built-in name, the path of a TOML file, a mapping with its keys, or a
            `Scenario`.
        policy: In any form that `load_policy` takes.
        out: The folder to write into.
        **options: Those of `Record`.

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
    request, folder = Record(options), Path(out).expanduser()
    seed, progress = request.seed, request.progress
    if request.episodes and not request.minari:
        raise InputError("episodes are those of a Minari dataset, so they need --minari.")
    if request.minari and not all(map(importlib.util.find_spec, ("minari", "h5py"))):
        raise InputError('--minari needs the extra: pip install ".[minari]"')
    call = resolve(Network(scenario), [policy], request.stated(Environment), seed)
    call.check_all_used(is_recorded=True)
    playback = Playback(call, call.candidates[0], seed)
    check_output(folder, request.force, folder=True)
    if request.plot is not None and not call.toolkit.recorder_type.has_plot:
        raise InputError("The plot shows a controller's shares, so it needs a period.")
    picture = None if request.plot is None else checked_plot(request.plot, request.force)
    engine, clock, name = playback.engine, playback.state.clocks[0], playback.policy.name
    recorder = call.toolkit.recorder_type(engine)
    arrays = transitions(
        playback, recorder, lambda share: progress("Recording", math.ceil(100 * share), 100)
    )
    recorder.write(folder, picture, f"{name} on {engine.network.scenario.name}")
    with whole_file(folder / "transitions.npz") as file:
        np.savez_compressed(file, **arrays)
    seeds = range(seed, seed + (request.episodes or _DEFAULT_EPISODES))
    is_window = call.options.traffic.trace_start_s is not None or clock.cycle_s
    return {
        "policy": name,
        "fidelity": engine.options.flow_model.fidelity,
        "steps": len(arrays["rewards"]),
        "return": float(sum(arrays["rewards"])),
        **recorder.summary(float(clock.now_s)),
        **({"trace_start_s": float(clock.schedule_start_s)} if is_window else {}),
        **(_write_dataset(call, folder, seeds, progress) if request.minari else {}),
    }


def _write_dataset(call: Call, folder: Path, seeds: range, progress: Progress) -> dict[str, object]:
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
        data = Path(draft, _FOLDER, dataset, "data")
        data.mkdir(parents=True)
        storage = MinariStorage.new(data, engine.observation_space, engine.mode.space, spec)
        for done, seed in enumerate(seeds):
            progress("Recording the dataset", done, len(seeds))
            playback = Playback(call, candidate, seed)
            steps = transitions(playback, call.toolkit.recorder_type(playback.engine))
            episode = EpisodeBuffer(
                seed=seed,
                observations=np.array([*steps["observations"], steps["next_observations"][-1]]),
                actions=steps["actions"].astype(engine.mode.space.dtype),
                rewards=steps["rewards"],
                terminations=steps["terminals"],
                truncations=steps["timeouts"],
                infos={"dt": np.append(0, steps["dt"])},
            )
            storage.update_episodes([episode])
        progress("Recording the dataset", len(seeds), len(seeds))
        about = {"dataset_id": dataset, "algorithm_name": name, "requirements": ["ranslice-gym"]}
        about |= {"minari_version": minari.__version__, "dataset_size": storage.get_size()}
        storage.update_metadata(about | references | {"num_episodes_average_score": len(seeds)})
        shutil.rmtree(folder / _FOLDER, ignore_errors=True)
        Path(draft, _FOLDER).rename(folder / _FOLDER)
    return {"dataset": dataset} | references


def _references(call: Call, engine: Engine, seeds: range, progress: Progress) -> dict[str, object]:
    """The mean returns of the baseline and of the best rule, on the dataset's own traffic."""
    options, network = engine.options, engine.network
    toolkit, returns = call.toolkit, {}
    keywords = call.stated | options.keywords() | {"task": options.task.name}
    names = [toolkit.zero_policy, *toolkit.rules]
    if toolkit.gap(network, options.task, []):
        names.append("optimal")
    for done, name in enumerate(names):
        progress("Finding the reference scores", done, len(names))
        # A rule may need an SLA, or reports that are not exposed.
        with suppress(InputError) if done else nullcontext(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* has no SLA, so", ResultWarning)
            rule = resolve(network, [name], keywords, seeds[0])
            played = (Playback(rule, rule.candidates[0], seed) for seed in seeds)
            returns[name] = float(np.mean([episode_return(each) for each in played]))
    progress("Finding the reference scores", len(names), len(names))
    zero, best = names[0], max(returns, key=returns.__getitem__)
    if best == zero:
        message = f'no rule beats "{zero}" on these episodes, so there are no reference scores.'
        warnings.warn(message, ResultWarning, stacklevel=4)
        return {}
    lowest = {"ref_min_policy": zero, "ref_min_score": returns[zero]}
    return lowest | {"ref_max_policy": best, "ref_max_score": returns[best]}
