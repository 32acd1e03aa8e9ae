"""The record that entry points turn their keywords into."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

from analytic import Network, ResultWarning, Scenario
from analytic.core.errors import check_choice
from ranslice_gym.settings import check_fields
from ranslice_gym.sim.setup import Setup
from ranslice_gym.sim.spaces import ActionMode, Observer, Part
from ranslice_gym.traffic.schedule import Schedule

_GROUPS = tuple(field.name for field in fields(Setup))


@dataclass(frozen=True)
class Options(Setup):
    """A setup, and how an agent meets it. `Task.parse` makes one; see the environments' options.

    Attributes:
        split_rewards: The named rewards that are a sum over the slices.
        bandit: Each step ends its episode. A subclass may make it a field.
        agent_keywords: Those that shape an agent's observations and actions, beside its task's.
        observation_forms: Their values for each observation that a saved model may have read.
    """

    action_mode: str = "scores"
    reward: Any = "cost"
    observe_loads: bool = False

    action_modes: ClassVar[Mapping[str, type[ActionMode]]]
    rewards: ClassVar[tuple[str, ...]]
    split_rewards: ClassVar[tuple[str, ...]]
    agent_keywords: ClassVar[tuple[str, ...]]
    observation_forms: ClassVar[tuple[Mapping[str, object], ...]]
    bandit = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_fields(self)
        check_choice("action_mode", self.action_mode, self.action_modes)
        if not (callable(self.reward) or self.reward is None):
            check_choice(f"reward for the {self.task.name} task:", self.reward, self.rewards)

    @classmethod
    def implied(cls, keywords: Mapping[str, object]) -> dict[str, object]:
        """Defaults for the options that these make no sense without."""
        return {}

    @property
    def parts(self) -> list[Part]:
        """Of an observation."""
        raise NotImplementedError

    @property
    def reads_only_counts(self) -> bool:
        return all(part.reads_only_counts for part in self.parts)

    def within(self, network: Network) -> Self:
        """With what was left to the scenario."""
        reward = self.reward or type(self).reward
        return replace(self, flow_model=self.flow_model.within(network.scenario), reward=reward)

    def observer(self, network: Network) -> Observer:
        return Observer(self.parts, network, self.task)

    def actions(self, network: Network) -> ActionMode:
        return self.action_modes[self.action_mode](self.task.applied_to(network), self.task)

    def keywords(self) -> dict[str, Any]:
        """The environment's options that give this record."""
        flat = vars(self.task) | vars(self.flow_model) | vars(self.traffic) | vars(self)
        return {name: value for name, value in flat.items() if name not in _GROUPS}

    def shaping_keywords(self) -> dict[str, Any]:
        """Those that shape what an agent sees and does."""
        return {name: getattr(self, name) for name in self.agent_keywords} | vars(self.task)

    def changed(self, **keywords: object) -> "Options":
        return self.task.parse(self.keywords() | keywords)

    def check_environment(self) -> None:
        """Refuse what a score may ask for, but an environment cannot do."""

    def warn_of_unused_schedulers(self, network: Network) -> None:
        what = "gnb" if network.scenario.radio.gnb == "srsran" else "a slice's scheduler"
        if what == "gnb" or any(slice_.scheduler for slice_ in network.scenario.slices):
            message = f"{what} has no effect outside the quota task."
            warnings.warn(f"{network.scenario.name}: {message}", ResultWarning, stacklevel=1)

    def episode_schedule(self, network: Network) -> Schedule | None:
        if self.observe_loads and (path := self.traffic.arrivals) is not None:
            message = f"{path}: observe_loads shows the scenario's loads, not a trace's."
            warnings.warn(message, ResultWarning, stacklevel=2)
        return self.traffic.windowed(self.traffic.schedule(network))

    def tables_for(self, scenario: Scenario) -> object:
        """What the reward needs at another load."""
        return None
