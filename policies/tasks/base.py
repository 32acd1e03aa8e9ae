"""What scoring, training and recording ask of a task."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from analytic.metrics.occupancy import Occupancy
from analytic.network import Network
from policies.policy import Policy
from policies.tasks.config import TrainingConfig
from policies.tasks.recording import Recorder
from ranslice_gym.tasks.base import Task
from ranslice_gym.tasks.options import Options

Keywords = Mapping[str, Any]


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


class Toolkit(ABC):
    """A task's baselines, how it adapts a policy, its solver, its training and its episode files.

    Attributes:
        selector: A keyword that selects the task where none is named, and its flag.
        keywords: Its options that every entry point takes.
        baselines: Its named policies, each made from a seed.
        zero_policy, rules: The baseline that scores 0, and the rules that may be the strongest.
        pretrained_folder: Where its agents ship, within the folder of all.
        fidelity: Its model, where neither the call nor the scenario names one.
        compares_with_first: Differences are from the first policy if the LT is absent.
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
    compares_with_first: ClassVar[bool]
    optimal_type: ClassVar[type[Policy]]
    gap_type: ClassVar[Any]
    config_type: ClassVar[type[TrainingConfig]]
    recorder_type: ClassVar[type[Recorder]]

    def shared_keywords(self, trained: Sequence[Keywords], stated: Keywords) -> dict[str, Any]:
        """What a call takes from its agents' training, where it says nothing itself."""
        return {}

    @abstractmethod
    def own_task(self, policy: Policy, trained: Keywords, task: Any, stated: Keywords) -> Task:
        """The call's task, with the settings that this policy keeps."""

    def adapted(self, policy: Policy, network: Network, options: Options, reward: Any) -> Policy:
        """What stands for a policy that is not learned. `reward` is the stated one, or None."""
        return policy

    def unused(self, candidates: Sequence[Candidate], stated: Keywords) -> list[str]:
        """A warning for each setting that no candidate uses. It may refuse one instead."""
        return []

    def unused_in_actions(self, candidates: Sequence[Candidate], stated: Keywords) -> list[str]:
        """The part of `unused` that also holds for a recording, which keeps every observation."""
        return []

    def words(self, tasks: Sequence[Any]) -> str:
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
    def gap(self, network: Network, task: Any, candidates: Sequence[Candidate]) -> Any:
        """Its `gap_type`, if the optimum was asked for or is quick to find."""

    @abstractmethod
    def trainer(self, config: Any) -> Any:
        """Its `Trainer`. Importing one loads torch, which takes seconds."""
