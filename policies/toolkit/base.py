"""What scoring, training and recording ask of a task, and the gap and recorder that it gives."""

import pkgutil
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from analytic import InputError, Network, ResultWarning
from analytic.core.arrays import FloatArray, IntArray
from analytic.core.files import write_csv
from analytic.event.exact import Optimum
from analytic.network.network import base_stations_m
from analytic.queueing.measurements import delay_limits, has_sla
from analytic.queueing.occupancy import Occupancy
from policies.policy import Policy
from policies.toolkit.config import Constraint, Keywords, TrainingConfig
from ranslice_gym.sim.engine import Engine
from ranslice_gym.sim.options import Options
from ranslice_gym.sim.task import Task

if TYPE_CHECKING:
    from policies.toolkit.trainer import Trainer

# What a baseline is tuned for: a reward's name, a reward function, or a limit on violations.
Aim = str | Callable[..., float] | Constraint
TaskKind = TypeVar("TaskKind", bound=Task)
EngineKind = TypeVar("EngineKind", bound=Engine)

# Of an episode's files.
FORMAT_VERSION = 1
MAX_RECORDED_BYTES = 2_000_000_000
_COLUMNS = ("time_s", "slice", "size_mbit", "outcome", "ended_s", "delay_s", "format_version")


@dataclass(frozen=True)
class Estimate:
    """A figure with its uncertainty.

    Attributes:
        value: The figure.
        half_width: Half the width of its 95% confidence interval, in the same unit. None if it is
            exact, or comes from one replay.
    """

    value: float
    half_width: float | None = None


class OptimalityGap(ABC):
    optimal_cost: float
    lower_bound: float

    @property
    @abstractmethod
    def baseline_cost(self) -> float:
        """Where the gap begins."""

    def closed_by(self, cost: float, half_width: float | None = None) -> Estimate | None:
        """Find the share of the gap that a policy closes: 0 at the baseline, and 1 at the optimum.

        Args:
            cost: The policy's isolation cost.
            half_width: Half the width of that cost's confidence interval. None for an exact cost.

        Returns:
            The share, or None if the gap is under 0.1% of the optimum's cost.
        """
        gap = self.baseline_cost - self.optimal_cost
        if gap < 1e-3 * self.optimal_cost:
            return None
        return Estimate((self.baseline_cost - cost) / gap, half_width and half_width / gap)


@dataclass(frozen=True)
class Gap(OptimalityGap):
    """The optimality gap: the room for improvement on the paper's greedy lookup table (LT).

    Attributes:
        lt_cost: The LT's exact isolation cost.
        optimal_cost: The optimal policy's exact isolation cost.
        lower_bound: A proven bound: no policy costs less.
        idle: Whether that optimum may leave flows waiting. If not, it is work-conserving.
    """

    lt_cost: float
    optimal_cost: float
    lower_bound: float
    idle: bool

    @property
    def baseline_cost(self) -> float:
        """The isolation cost at which the gap begins: `lt_cost`."""
        return self.lt_cost


@dataclass(frozen=True)
class ControlGap(OptimalityGap):
    """The optimality gap in a periodic task: the room for improvement on "best-static".

    Attributes:
        best_static_cost: The exact isolation cost of the policy "best-static".
        optimal_cost: The optimal controller's exact isolation cost.
        lower_bound: A proven bound: no controller with this period costs less.
    """

    best_static_cost: float
    optimal_cost: float
    lower_bound: float

    @property
    def baseline_cost(self) -> float:
        """The isolation cost at which the gap begins: `best_static_cost`."""
        return self.best_static_cost


@dataclass
class _Flow:
    time_s: float
    slice: int
    size_mbit: float
    outcome: str = "unfinished"
    ended_s: float | None = None


class Recorder(ABC, Generic[EngineKind]):
    """Follows each flow of an episode.

    It is made at the episode's start, when all flows wait in order with all their bits.
    """

    def __init__(self, engine: EngineKind) -> None:
        self._engine, self._network, state = engine, engine.network, engine.state
        self._flows: dict[tuple[int, int], _Flow] = {}
        for index, queue in enumerate(state.queues[0]):
            for number in range(queue.waiting):
                size_mbit = float(state.slots[0, queue.first_slot + number].remaining_mbit)
                self.arrived(0.0, index, number, size_mbit, blocked=False)
        self._first_entries = state.queues["entry"][0].copy()

    @abstractmethod
    def note_step(self, before: IntArray) -> None:
        """Take in the step that has just ended, which began with these flow counts."""

    @abstractmethod
    def actions(self, scores: FloatArray, flows: IntArray) -> dict[str, np.ndarray]:
        """For transitions.npz: `actions`, and whatever else it has."""

    def arrived(
        self, time_s: float, index: int, number: int, size_mbit: float, blocked: bool
    ) -> None:
        outcome = "blocked" if blocked else "unfinished"
        self._flows[index, number] = _Flow(time_s, index, size_mbit, outcome)

    def ended(self, time_s: float, index: int, number: int) -> None:
        flow = self._flows[index, number]
        flow.outcome, flow.ended_s = "served", time_s

    def write(self, folder: Path, picture: Path | None, title: str) -> None:
        names = [slice_.name for slice_ in self._network.scenario.slices]
        places = self._given_places()
        rows = []
        for key, flow in self._flows.items():
            delay_s = flow.ended_s and flow.ended_s - flow.time_s
            row = flow.time_s, names[flow.slice], flow.size_mbit, flow.outcome, flow.ended_s
            rows.append((*row, delay_s, FORMAT_VERSION, *places.get(key, ())))
        write_csv(folder / "flows.csv", (*_COLUMNS, "x_m", "y_m") if places else _COLUMNS, rows)

    def _given_places(self) -> dict[tuple[int, int], tuple[float | None, float | None]]:
        """Those of replayed arrivals, so that the recording replays as they did."""
        state, origins_m = self._engine.state, base_stations_m(self._network)
        if not state.clocks["replays"][0] or np.isnan(state.schedule["place_m"]).all():
            return {}
        slices, numbers = np.array(list(self._flows), int).reshape(-1, 2).T
        places_m = state.schedule["place_m"][self._first_entries[slices] + numbers]
        places_m = (places_m + origins_m[slices]).round(3)
        return {
            key: (None, None) if np.isnan(place_m) else (place_m.real, place_m.imag)
            for key, place_m in zip(self._flows, places_m.tolist(), strict=True)
        }

    def outcomes(self, now_s: float) -> FloatArray:
        """A row per flow: when it came, its slice, and whether it was blocked and was late."""
        limits, rows = delay_limits(self._network), []
        for flow in self._flows.values():
            is_blocked = flow.outcome == "blocked"
            delay_s = (flow.ended_s or now_s) - flow.time_s
            is_late = not is_blocked and delay_s > limits.of(flow.slice, flow.size_mbit)
            rows.append((flow.time_s, flow.slice, is_blocked, is_late))
        return np.array(rows, float).reshape(-1, 4)

    def summary(self, now_s: float) -> Mapping[str, float | None]:
        flows = self._flows.values()
        delays_s = [flow.ended_s - flow.time_s for flow in flows if flow.ended_s is not None]
        outcomes = [flow.outcome for flow in flows]
        counts = {o: outcomes.count(o) for o in ("served", "blocked", "unfinished")}
        if has_sla(self._network):
            counts["late"] = int(self.outcomes(now_s)[:, 3].sum())
        return counts | {"delay_s": float(np.mean(delays_s)) if delays_s else None}


class Candidate(NamedTuple):
    """A policy with the network and the options that it is run under: a call's, with its own."""

    policy: Policy
    network: Network
    options: Options

    @property
    def task(self) -> Task:
        return self.options.task

    def prepare(self, seed: int) -> None:
        self.policy.prepare(self.network, self.task.idle, seed)

    def on(self, network: Network) -> "Candidate":
        """The same at other loads."""
        return self._replace(network=self.task.applied_to(network))


class Toolkit(ABC, Generic[TaskKind]):
    """A task's baselines, how it adapts a policy, its solver, its training and its episode files.

    Attributes:
        selector: A keyword that selects the task where none is named, and its flag.
        keywords: Its options that every entry point takes.
        baselines: Its named policies, each made from a seed.
        zero_policy, rules: The baseline that scores 0, and the rules that may be the strongest.
        pretrained_folder: Where its agents ship, within the folder of all.
        fidelity: Its model, where neither the call nor the scenario names one.
        trainer_path: Where its `Trainer` is. Importing one loads torch, which takes seconds.
    """

    task_type: ClassVar[type[Task]]
    selector: ClassVar[tuple[str, str] | None] = None
    keywords: ClassVar[tuple[str, ...]]
    baselines: ClassVar[Mapping[str, Callable[[int], Policy]]]
    default_policies: ClassVar[tuple[str, ...]]
    zero_policy: ClassVar[str]
    rules: ClassVar[tuple[str, ...]]
    training_scenario: ClassVar[str]
    pretrained_folder: ClassVar[str]
    fidelity: ClassVar[str] = "averaged"
    optimal_type: ClassVar[type[Policy]]
    gap_type: ClassVar[type[Gap | ControlGap]]
    config_type: ClassVar[type[TrainingConfig]]
    trainer_path: ClassVar[str]
    recorder_type: ClassVar[type[Recorder]]

    def shared_keywords(self, trained: Sequence[Keywords], stated: Keywords) -> dict[str, object]:
        """What a call takes from its agents' training, where it says nothing itself."""
        return {}

    @abstractmethod
    def own_task(self, policy: Policy, trained: Keywords, task: TaskKind, stated: Keywords) -> Task:
        """The call's task, with the settings that this policy keeps."""

    def unused(self, candidates: Sequence[Candidate], stated: Keywords) -> list[str]:
        """A warning for each setting that no candidate uses. It may refuse one instead."""
        if "reward" in stated and all(each.policy.name != "best-static" for each in candidates):
            raise InputError(
                'reward and max_violations say what "best-static" is tuned for, so each needs that '
                "policy. A function goes to the environment, to train, or to record_episode."
            )
        return self.unused_in_actions(candidates, stated)

    def unused_in_actions(self, candidates: Sequence[Candidate], stated: Keywords) -> list[str]:
        """The part of `unused` that also holds for a recording, which keeps every observation."""
        return []

    def words(self, tasks: Sequence[TaskKind]) -> str:
        """What a heading says of the tasks of some scores."""
        return ""

    @abstractmethod
    def is_quick(self, candidate: Candidate) -> bool:
        """Whether an exact score takes about as long as a simulation, or less."""

    @abstractmethod
    def check_method(self, candidate: Candidate, method: str) -> None:
        """Raises `MethodError` if `solve` would, and does little work."""

    @abstractmethod
    def solve(self, candidate: Candidate, method: str, seed: int) -> Occupancy:
        """By any method but simulation, in the averaged model at constant loads."""

    @abstractmethod
    def gap(
        self, network: Network, task: TaskKind, candidates: Sequence[Candidate]
    ) -> Gap | ControlGap | None:
        """Its `gap_type`, if the optimum was asked for or is quick to find."""

    def trainer(self, config: TrainingConfig) -> "Trainer":
        return pkgutil.resolve_name(self.trainer_path)(config)


def warn_if_unproven(network: Network, optimum: Optimum) -> None:
    if not optimum.certified:
        warnings.warn(
            f"{network.scenario.name}: policy iteration did not converge. Its cost is "
            f"{optimum.cost:.6g}, and the proven bound is {optimum.lower_bound:.6g}.",
            ResultWarning,
            stacklevel=3,
        )
