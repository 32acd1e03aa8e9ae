"""Episodes as a Minari dataset, with the returns that put a learner's on a scale."""

import importlib.util
import shutil
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from analytic.core.errors import InputError, ResultWarning
from analytic.core.files import file_name
from policies.episodes.rollout import Playback
from policies.episodes.transitions import episode_return, transitions
from policies.jobs import Progress
from policies.resolving import Call, resolve
from policies.tasks.registry import toolkit_of
from ranslice_gym.specs import single_spec
from ranslice_gym.tasks.engine import Engine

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
