"""The options of the event task's environments."""

import math
from dataclasses import dataclass
from itertools import product
from numbers import Real

from analytic.core.errors import InputError
from analytic.scenario.validation import Scenario
from ranslice_gym.tasks.event.actions import ACTION_MODES
from ranslice_gym.tasks.event.rewards import REFERENCES, RewardFunction, RewardTables, reward_tables
from ranslice_gym.tasks.observations import CHANNELS, COUNTS, LOADS, UNPLACED, Part
from ranslice_gym.tasks.options import Options


@dataclass(frozen=True)
class EventOptions(Options):
    """See `RanSliceEnv` for their meaning."""

    reward: str | RewardFunction = "isolation"
    observe_channels: bool = False
    credit: bool = False
    reassignment_cost: float = 0.0

    action_modes, rewards, split_rewards = ACTION_MODES, tuple(REFERENCES), ("isolation", "cost")
    agent_keywords = ("action_mode", "observe_channels", "observe_loads")
    observation_forms = tuple(
        {"observe_channels": channels, "observe_loads": loads}
        for channels, loads in product((False, True), repeat=2)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        price = self.reassignment_cost
        if isinstance(price, bool) or not isinstance(price, Real) or not 0 <= price < math.inf:
            raise InputError(f"reassignment_cost must be a number, 0 or more, not {price!r}.")
        if price and self.action_mode == "placement":
            raise InputError(
                'action_mode="placement" never reassigns, so it takes no reassignment_cost.'
            )

    @property
    def parts(self) -> list[Part]:
        places = self.action_mode == "placement"
        wanted = {CHANNELS: self.observe_channels or places, UNPLACED: places}
        wanted[LOADS] = self.observe_loads
        return [COUNTS, *filter(wanted.get, wanted)]

    @property
    def reference(self) -> str:
        """The named reward that the kernel pays. A reward function replaces it afterwards."""
        return self.reward if isinstance(self.reward, str) else "cost"

    def tables_for(self, scenario: Scenario) -> RewardTables:
        return reward_tables((scenario,), self.reference)
