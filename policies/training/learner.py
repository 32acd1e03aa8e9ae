"""The training loop: SB3's `learn`, with a learning curve, checkpoints and a clean stop."""

import json
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger, configure
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

from analytic import InputError
from analytic.core.files import read_bytes, write_whole
from analytic.queueing.kpis import kpi_samples, violation_samples
from analytic.queueing.measurements import long_run_measurements
from policies.agents.agent import MAX_WEIGHT_BYTES, Agent, checksum, parse_description, save_agent
from policies.jobs import Progress, one_thread
from policies.registry import TOOLKITS
from policies.scoring.methods import MIN_FLOWS, Settings, choose_method, find_occupancy
from policies.toolkit.base import Candidate
from policies.toolkit.config import Keywords, TrainingConfig
from policies.training.settings import command, digests, relative_to, stored
from policies.training.training_run import CurvePoint
from ranslice_gym.sb3 import TaskVecEnv

# Version 2 adds settings, whose defaults are what version 1 meant. Version 3 adds `files`.
# In version 4, settings that are left out have today's defaults; see `with_old_defaults`.
FORMAT_VERSION = 4
CHECKPOINT = "checkpoint.safetensors"
CURVE_POINTS = 20
CHECKPOINT_INTERVAL_S = 5.0
# The flows of one review, as a share of those that the run trains on.
_SHARE, _MOST_FLOWS = 0.01, 150_000


@dataclass(frozen=True)
class Checkpoint:
    """A run in progress, in one file: its settings, weights, optimisers and learning curve.

    `scenario` is a mapping. In it and in `settings`, paths lead from the run's folder. `files`
    has the digest of each file that the run depends on, by that path.
    """

    scenario: Mapping[str, object]
    settings: dict[str, Any]
    files: dict[str, str]
    steps_done: int
    curve: list[CurvePoint]
    tensors: dict[str, torch.Tensor]
    has_old_defaults: bool = False


def model_tensors(model: BaseAlgorithm) -> dict[str, torch.Tensor]:
    """All that learning has changed, but for a replay buffer, which fills again."""
    tensors: dict[str, torch.Tensor] = {}
    for part, state in model.get_parameters().items():
        if "optimizer" in part:
            state = {f"{i}/{k}": v for i, entry in state["state"].items() for k, v in entry.items()}
        tensors |= {f"{part}/{name}": value for name, value in state.items()}
    if (log_temperature := getattr(model, "log_ent_coef", None)) is not None:
        tensors["log_ent_coef"] = log_temperature
    return {name: value.detach().clone().contiguous() for name, value in tensors.items()}


def load_checkpoint(folder: Path) -> Checkpoint:
    path = folder / CHECKPOINT
    if not path.exists():
        raise InputError(f"{folder}: it has no {CHECKPOINT}, so there is no run to resume.")
    try:
        tensors = safetensors.torch.load(read_bytes(path, MAX_WEIGHT_BYTES))
        text = tensors.pop("description").numpy().tobytes().decode()
    except (KeyError, UnicodeDecodeError, safetensors.SafetensorError) as error:
        raise InputError(f"{path}: it was cut short or altered: {error}.") from None
    description = parse_description(path, text, FORMAT_VERSION)
    if description.pop("sha256", None) != checksum(description, _content(tensors)):
        raise InputError(f"{path}: it was altered: the checksum differs.")
    return Checkpoint(
        description["scenario"],
        description["recipe"],
        description.get("files", {}),
        description["steps_done"],
        [CurvePoint(**point) for point in description["curve"]],
        tensors,
        description["format_version"] < 4,
    )


def _content(tensors: dict[str, torch.Tensor]) -> bytes:
    return b"".join(name.encode() + tensors[name].numpy().tobytes() for name in sorted(tensors))


class _Reviews:
    """Checks of a limit on violations. Each has traffic of its own, which no usual score has."""

    def __init__(self, config: TrainingConfig, limit: float, module: nn.Module) -> None:
        self._steps, self._limit, self._module = config.steps, limit, module
        trained_on = config.steps * config.options.task.period_s * config.network.arrival_rate.sum()
        self._flows = min(max(int(_SHARE * trained_on), MIN_FLOWS), _MOST_FLOWS)
        self._last_within: dict[str, torch.Tensor] | None = None

    def violations(self, candidate: Candidate, steps: int) -> float:
        """If the last review fails, the agent goes back to the latest weights that passed one."""
        settings = Settings(flows=self._flows, seed=2**30 + steps % 2**30)
        occupancy = find_occupancy(candidate, "simulation", settings)
        samples = violation_samples(long_run_measurements(candidate.network, occupancy))
        assert samples is not None
        if samples[0] <= self._limit:
            self._last_within = deepcopy(self._module.state_dict())
        elif steps >= self._steps and self._last_within:
            self._module.load_state_dict(self._last_within)
        return float(samples[0])


class Learner:
    def __init__(self, config: TrainingConfig) -> None:
        network, options = config.network, config.options
        trainer = TOOLKITS[options.task.name].trainer(config)
        self.config, self.network, self._rows_per_step = config, network, config.rows_per_step
        self.curve: list[CurvePoint] = []
        self.is_saved = False
        self._inputs = config.settings | {"scenario": network.scenario.to_mapping()}
        self._digests = digests(self._inputs)
        # A reward function's own counters may change as it is called.
        self._inputs["reward"] = stored(config.settings, str)["reward"]
        self._env = trainer.wrapped(TaskVecEnv(config.sub_environments, network.scenario, options))
        scaled = VecNormalize(self._env, norm_obs=False, gamma=config.discount, epsilon=1e-30)
        # SB3 starts from a variance of 1, which would drown a small signal for a long time.
        scaled.ret_rms.var *= 0
        torch.manual_seed(config.seed)
        with one_thread():
            self.model: BaseAlgorithm = trainer.model(scaled)
        module = trainer.acting_module(self.model)
        self.agent = Agent(network.scenario, options, trainer.shape, module)
        self._reviews = None
        # Recorded arrivals have no long run to review.
        if config.constraint and options.traffic.arrivals is None:
            self._reviews = _Reviews(config, config.constraint.max_violations, module)

    def start_from(self, agent: Agent) -> None:
        """Take over an agent's weights. Raises `InputError` if it does not fit."""
        agent.prepare(self.network, agent.options.task.idle, seed=0)
        of_actions = "action_mode", "reslice", "scheduler_choices", "admission_control"
        theirs, ours = (
            {"task": each.options.task.name, "network": each.shape}
            | {key: each.options.shaping_keywords().get(key) for key in of_actions}
            | {"observation": " and ".join(part.name for part in each.options.parts)}
            | {"list of reports": getattr(each.options.task, "exposed", None)}
            for each in (agent, self.agent)
        )
        for name in ours:
            if theirs[name] != ours[name]:
                raise InputError(
                    f'agent "{agent.name}" cannot start this run: its {name.replace("_", " ")} is '
                    f"{theirs[name]}, and the run's is {ours[name]}. Leave out the options that "
                    "change it."
                )
        self.agent.module.load_state_dict(agent.module.state_dict())

    def resume_from(self, checkpoint: Checkpoint) -> None:
        parameters: dict[str, Any] = self.model.get_parameters()
        for name, value in checkpoint.tensors.items():
            part, *path = name.split("/")
            if part == "log_ent_coef":
                getattr(self.model, part).data.copy_(value)
            elif "optimizer" in part:
                parameters[part]["state"].setdefault(int(path[0]), {})[path[1]] = value
            else:
                parameters[part][path[0]] = value
        self.model.set_parameters(parameters)
        self.model.num_timesteps = checkpoint.steps_done * self._rows_per_step
        self.curve = list(checkpoint.curve)
        if checkpoint.steps_done:
            self.model.set_random_seed((self.config.seed + checkpoint.steps_done) % 2**31)

    @property
    def steps_done(self) -> int:
        """Of the whole network. The algorithm may count one for each cell."""
        return self.model.num_timesteps // self._rows_per_step

    def learn(self, folder: Path, tensorboard: bool, progress: Progress) -> None:
        """Train to the end. Ctrl-C saves a checkpoint, then raises `KeyboardInterrupt`."""
        model, total = self.model, self.config.steps * self._rows_per_step
        logs = str(folder / "tensorboard")
        model.set_logger(configure(logs, ["tensorboard"]) if tensorboard else Logger(None, []))
        self.save(folder)

        def goes_on(*_: object) -> bool:
            done, steps = self.steps_done, self.config.steps
            progress("Training", min(done, steps), steps)
            if steps > done >= len(self.curve) * steps / CURVE_POINTS:
                self.add_curve_point()
            if time.monotonic() - self._saved_at >= CHECKPOINT_INTERVAL_S:
                self.save(folder)
            return not interrupted.is_set()

        with one_thread(), _unchecked_distributions(), _noting_interrupts() as interrupted:
            if model.num_timesteps < total:
                model.learn(total - model.num_timesteps, goes_on, reset_num_timesteps=False)
            if not interrupted.is_set():
                self.add_curve_point()
            self.save(folder)
        model.logger.close()
        if interrupted.is_set():
            raise KeyboardInterrupt

    def add_curve_point(self) -> None:
        """The agent's exact cost is measured only where that is quick."""
        steps, candidate = self.steps_done, Candidate(self.agent, self.network, self.config.options)
        candidate = candidate.on(self.network)
        if self.curve and self.curve[-1].steps >= steps:
            return
        if self._reviews and steps:
            self._env.review(self._reviews.violations(candidate, steps))
        rate, cost = self._env.take_return_per_second(), None
        if choose_method(candidate, "auto") == "exact":
            occupancy = find_occupancy(candidate, "exact", Settings())
            cost = float(kpi_samples(self.network, occupancy).isolation_cost[0])
        self.curve.append(CurvePoint(steps, rate, cost))
        for name, value in ("return_per_second", rate), ("isolation_cost", cost):
            if value is not None:
                self.model.logger.record(f"ranslice/{name}", value)
        self.model.logger.dump(steps)

    def save(self, folder: Path) -> None:
        scenario, settings, files = self._stored(partial(relative_to, folder))
        tensors = model_tensors(self.model)
        description = {
            "format_version": FORMAT_VERSION,
            "scenario": scenario,
            "recipe": settings,
            "files": files,
            "steps_done": self.steps_done,
            "curve": [asdict(point) for point in self.curve],
        }
        description["sha256"] = checksum(description, _content(tensors))
        text = torch.frombuffer(bytearray(json.dumps(description).encode()), dtype=torch.uint8)
        write_whole(folder / CHECKPOINT, safetensors.torch.save(tensors | {"description": text}))
        self.is_saved, self._saved_at = True, time.monotonic()

    def save_agent(self, folder: Path) -> None:
        """An agent is passed on, so it knows its files by name and content alone."""
        scenario, settings, files = self._stored(lambda path: Path(path).name)
        settings |= {"command": command(self.config)} | ({"files": files} if files else {})
        save_agent(folder, self.agent, scenario, settings)

    def _stored(
        self, change: Callable[[str], str]
    ) -> tuple[Keywords, dict[str, object], dict[str, str]]:
        settings = stored(self._inputs, change)
        files = {change(path): digest for path, digest in self._digests.items()}
        return settings.pop("scenario"), settings, files


@contextmanager
def _unchecked_distributions() -> Iterator[None]:
    """Torch's checks take a tenth of the time. A NaN still stops the run, in the environment."""
    kind = torch.distributions.Distribution
    before = kind._validate_args
    kind.set_default_validate_args(False)
    try:
        yield
    finally:
        kind.set_default_validate_args(before)


@contextmanager
def _noting_interrupts() -> Iterator[threading.Event]:
    """Put Ctrl-C off until the end of a step, when the weights are whole."""
    interrupted = threading.Event()
    with ExitStack() as afterwards:
        if threading.current_thread() is threading.main_thread():
            before = signal.signal(signal.SIGINT, lambda *_: interrupted.set())
            afterwards.callback(signal.signal, signal.SIGINT, before)
        yield interrupted
