"""Play single episodes: recorded as files or as a Minari dataset, or drawn side by side."""

import importlib.util
import math
import shutil
import tempfile
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any, cast

import numpy as np

from analytic import InputError, Network, ResultWarning
from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import check_count
from analytic.core.files import check_output, checked_plot, file_name, whole_file
from analytic.network.network import saturated_rates
from analytic.network.scenario.loading import ScenarioSource
from policies.adapters.external import ExternalPolicy
from policies.jobs import Progress
from policies.loading import Call, PolicySource, resolve
from policies.policy import scores_label
from policies.toolkit.base import FORMAT_VERSION, MAX_RECORDED_BYTES, Candidate, Recorder
from ranslice_gym.settings import Animate, Environment, File, Problem, Record, Window
from ranslice_gym.sim.engine import Engine
from ranslice_gym.sim.runs import Driver, Runs, SnapshotDriver
from ranslice_gym.sub_environment import single_spec
from ranslice_gym.traffic.schedule import mean_arrival_rates

_FOLDER, _DEFAULT_EPISODES = "minari", 10
_FRAME_MS = 200


class Playback:
    """The episode that the environment gives with this seed. To a driver, it is a single run."""

    size, stage = 1, 0

    def __init__(self, call: Call, candidate: Candidate, seed: int) -> None:
        policy, network, options = candidate
        if options.action_mode != (mode := type(options).action_mode):
            raise InputError(f'A policy gives {mode}, so action_mode must be "{mode}".')
        implied = options.implied(options.keywords())
        options = options.changed(**{k: v for k, v in implied.items() if k not in call.stated})
        self.engine = engine = options.task.engine_type(network.scenario, 1, options)
        self.observation = engine.reset([seed])[0]
        self.policy, self.source = policy, scores_label(policy)
        self.simulator, self.state = engine.simulator, engine.state
        # Called after each step with its scores, and the flow counts that it began with.
        self.on_step: Callable[[FloatArray, IntArray], None] = lambda scores, before: None
        self._driver: Driver = SnapshotDriver(policy.act, lambda: None)
        if isinstance(policy, ExternalPolicy):
            self._driver = policy.driver(self.simulator.network_of(0), candidate.task, seed)
        self._driver.begin(cast(Runs, self))

    def step(self, scores: FloatArray, first: int = 0) -> bool:
        if self._is_running():
            before = self.state.flows[0].copy()
            self.observation = self.engine.step(scores, (1,))[0]
            self.on_step(scores[0].copy(), before)
        return self._is_running()

    def run_until(self, time_s: float) -> None:
        """A controller runs on to the end of that period, or of the episode."""
        end_s = self.engine.options.traffic.horizon_s
        self.state.clocks["horizon_s"] = min(self.simulator.whole(time_s), end_s)
        self.stage += 1
        while self._is_running():
            self._driver.advance(cast(Runs, self))

    def _is_running(self) -> bool:
        clock = self.state.clocks[0]
        return bool(clock["now_s"] < clock["horizon_s"])


def _fewest_steps(engine: Engine) -> float:
    """Its periods, or else a tenth of the flows that it can serve, since its load may be low."""
    network, horizon_s = engine.network, engine.options.traffic.horizon_s
    if period_s := vars(engine.options.task).get("period_s"):
        return horizon_s / period_s
    rates = mean_arrival_rates(engine.episodes[0].schedule, network.arrival_rate, horizon_s)
    return horizon_s * np.minimum(rates, saturated_rates(network)).sum() / 10


def _transitions(
    playback: Playback, recorder: Recorder, report: Callable[[float], None] = lambda share: None
) -> dict[str, Any]:
    """Play the episode to its end. `report` gets the share of it that is done."""
    engine, clock, observations = playback.engine, playback.state.clocks[0], [playback.observation]
    steps: list[tuple[FloatArray, float, float, IntArray]] = []
    costs: list[float] = []
    # A Python object for each array of a step costs about as much as 150 more numbers.
    most = MAX_RECORDED_BYTES // (8 * (len(observations[0]) + engine.state.occupied.size + 150))
    too_long = InputError(f"the episode has over {most:,} steps, the limit. Shorten it.")
    if _fewest_steps(engine) > most:
        raise too_long

    def note(scores: FloatArray, before: IntArray) -> None:
        if len(steps) == most:
            raise too_long
        observations.append(playback.observation)
        steps.append((scores, engine.buffers.rewards[0], engine.buffers.dt_s[0], before))
        costs.extend(engine.extras.get("cost", ()))
        recorder.note_step(before)
        report(clock.now_s / clock.horizon_s)

    playback.on_step = note
    playback.run_until(clock.horizon_s)
    scores, rewards, dt_s, flows = map(np.array, zip(*steps, strict=True))
    return {
        "format_version": FORMAT_VERSION,
        "rewards": rewards,
        **({"costs": costs} if costs else {}),
        "dt": dt_s,
        "observations": observations[:-1],
        "next_observations": observations[1:],
        "flows": flows,
        "terminals": np.zeros(len(steps), bool),
        "timeouts": np.arange(len(steps)) == len(steps) - 1,
        **recorder.actions(scores, flows),
    }


def _episode_return(playback: Playback) -> float:
    rewards: list[float] = []
    playback.on_step = lambda *_: rewards.append(playback.engine.buffers.rewards[0])
    playback.run_until(playback.state.clocks[0].horizon_s)
    return float(np.sum(rewards))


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
        scenario: A built-in name, a TOML file's path, a mapping with its keys, or a `Scenario`.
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
    keywords = request.stated(Environment) | {"every_message": True}
    call = resolve(Network(scenario), [policy], keywords, seed)
    call.check_all_used(is_recorded=True)
    playback = Playback(call, call.candidates[0], seed)
    check_output(folder, request.force, folder=True)
    if request.plot is not None and not call.options.task.is_periodic:
        raise InputError("The plot shows a controller's shares, so it needs a period.")
    picture = None if request.plot is None else checked_plot(request.plot, request.force)
    engine, clock, name = playback.engine, playback.state.clocks[0], playback.policy.name
    recorder = call.toolkit.recorder_type(engine)
    arrays = _transitions(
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
            steps = _transitions(playback, call.toolkit.recorder_type(playback.engine))
            infos = {"dt": steps["dt"]} | ({"cost": steps["costs"]} if "costs" in steps else {})
            episode = EpisodeBuffer(
                seed=seed,
                observations=np.array([*steps["observations"], steps["next_observations"][-1]]),
                actions=steps["actions"].astype(engine.mode.space.dtype),
                rewards=steps["rewards"],
                terminations=steps["terminals"],
                truncations=steps["timeouts"],
                infos={key: np.append(0, values) for key, values in infos.items()},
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
            returns[name] = float(np.mean([_episode_return(each) for each in played]))
    progress("Finding the reference scores", len(names), len(names))
    zero, best = names[0], max(returns, key=returns.__getitem__)
    if best == zero:
        message = f'no rule beats "{zero}" on these episodes, so there are no reference scores.'
        warnings.warn(message, ResultWarning, stacklevel=4)
        return {}
    lowest = {"ref_min_policy": zero, "ref_min_score": returns[zero]}
    return lowest | {"ref_max_policy": best, "ref_max_score": returns[best]}


@Animate.taken_by
def animate(
    scenario: ScenarioSource, policies: Sequence[PolicySource], out: File, **options: Any
) -> None:
    """Draw policies side by side as a GIF, as `ranslice animate` does.

    All of them face the same arrivals (common random numbers).

    Args:
        scenario: A built-in name, a TOML file's path, a mapping with its keys, or a `Scenario`.
        policies: One to four, each in any form that `load_policy` takes.
        out: The file to write. Its name must end in .gif.
        **options: Those of `Animate`.

    Raises:
        InputError: For a wrong argument, a policy that does not fit, or a file that exists.

    Example:
        >>> import policies
        >>> policies.animate("congested", ["random", "lt"], "both.gif", seconds=2, frames=2)
    """
    request = Animate(options)
    seconds, frames, seed = request.seconds, request.frames, request.seed
    keywords = request.stated(Problem) | request.stated(Window) | {"horizon_s": seconds}
    from PIL import Image

    from ranslice_gym.rendering.picture import Picture

    check_count("the number of policies", len(policies), 1, 4)
    path = Path(out).expanduser()
    if path.suffix.lower() != ".gif":
        raise InputError(f"{path}: an animation's name must end in .gif.")
    call = resolve(Network(scenario), policies, keywords, seed)
    call.check_all_used()
    playbacks = [Playback(call, candidate, seed) for candidate in call.candidates]
    check_output(path, request.force)
    pictures = [Picture(p.engine.simulator, p.policy.name, upright=True) for p in playbacks]
    images = []
    for frame in range(1, frames + 1):
        panels = []
        for playback, picture in zip(playbacks, pictures, strict=True):
            playback.run_until(seconds * frame / frames)
            panels.append(picture.frame(playback.engine.simulator, 0))
        image = Image.fromarray(np.hstack(panels))
        images.append(image.quantize(128, Image.Quantize.FASTOCTREE))
        request.progress("Drawing", frame, frames)
    with whole_file(path) as file:
        first, *later = images
        first.save(file, "GIF", save_all=True, append_images=later, duration=_FRAME_MS, loop=0)
