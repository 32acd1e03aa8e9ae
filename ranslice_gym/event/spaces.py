"""The event task's ways to act, and the options of its environments."""

from dataclasses import dataclass
from itertools import product
from typing import ClassVar

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from analytic import InputError, Network, Scenario
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.event.scores import scores_for
from ranslice_gym.event.rewards import REFERENCES, RewardFunction, RewardTables, reward_tables
from ranslice_gym.sim.options import Options
from ranslice_gym.sim.spaces import (
    CHANNELS,
    COUNTS,
    LOADS,
    UNPLACED,
    ActionMode,
    Part,
    as_choices,
    as_scores,
)

MAX_CHANNELS_FOR_SETS = 10


class Scores(ActionMode):
    def _set_up(self, network: Network) -> None:
        self.owners, self._shape = network.slice_of_channel, (network.num_channels,)
        self.space = gym.spaces.Box(-1.0, 1.0, self._shape, np.float32)

    def scores(self, actions: ArrayLike, batch: tuple[int, ...], occupied: BoolArray) -> FloatArray:
        scores = as_scores(actions, batch + self._shape, "The action")
        return scores if batch else scores[None]


class Sets(ActionMode):
    """A set of channels per slice: bit k of its number stands for the slice's k-th channel.

    A set that is too large loses its highest channels. One that is too small gains the lowest of
    the others, unless idling is allowed.
    """

    has_masks = True

    def _set_up(self, network: Network) -> None:
        widest = int(network.channel_count.argmax())
        if network.channel_count[widest] > MAX_CHANNELS_FOR_SETS:
            raise InputError(
                f'slice "{network.scenario.slices[widest].name}" has '
                f'{network.channel_count[widest]} channels, and action_mode="sets" takes at most '
                f'{MAX_CHANNELS_FOR_SETS}. Use "scores".'
            )
        self.owners, self.choices = np.arange(network.num_slices), 2**network.channel_count
        self.space = gym.spaces.MultiDiscrete(self.choices)
        self._bit = np.concatenate([np.arange(count) for count in network.channel_count])
        self._slice_of_set = np.repeat(np.arange(network.num_slices), self.choices)
        self._set_size = np.array([n.bit_count() for top in self.choices for n in range(top)])

    def scores(self, actions: ArrayLike, batch: tuple[int, ...], occupied: BoolArray) -> FloatArray:
        sets = as_choices(actions, (*batch, len(self.choices)), self.choices)
        members = np.atleast_2d(sets).take(self._network.slice_of_channel, axis=1) >> self._bit & 1
        return scores_for(members.astype(bool))

    def masks(self, flows: IntArray, occupied: BoolArray) -> BoolArray:
        busy = np.minimum(flows, self._network.channel_count).take(self._slice_of_set, axis=1)
        return self._set_size <= busy if self._task.idle else self._set_size == busy

    def sample_mask(self, mask: BoolArray) -> tuple[np.ndarray, ...]:
        return tuple(np.split(mask.astype(np.int8), self.choices.cumsum()[:-1]))


class Placement(ActionMode):
    """The channel for the one flow that needs one. No channel is ever reassigned.

    If that channel is not a vacant one of the flow's slice, the lowest that is takes its place. If
    no flow needs a channel, the action has no effect, and the mask allows 0 alone.
    """

    has_masks = assigns_at_start = True

    def _set_up(self, network: Network) -> None:
        if self._task.idle:
            raise InputError('action_mode="placement" places every flow, so it cannot idle.')
        self.space = gym.spaces.Discrete(network.num_channels)

    def scores(self, actions: ArrayLike, batch: tuple[int, ...], occupied: BoolArray) -> FloatArray:
        channels = as_choices(actions, batch, self._network.num_channels).reshape(-1, 1)
        preferred = np.arange(occupied.shape[1]) == channels
        return np.maximum(preferred * np.float32(0.5), occupied)

    def masks(self, flows: IntArray, occupied: BoolArray) -> BoolArray:
        network = self._network
        serving = np.add.reduceat(occupied, network.rate_model.slices["first_channel"], 1, np.int64)
        masks = (flows > serving).take(network.slice_of_channel, axis=1) & ~occupied
        masks[:, 0] |= ~masks.any(axis=1)
        return masks


@dataclass(frozen=True)
class EventOptions(Options):
    """See `RanSliceEnv` for their meaning."""

    reward: str | RewardFunction = "isolation"
    observe_channels: bool = False
    credit: bool = False
    reassignment_cost: float = 0.0
    bandit: bool = False

    action_modes: ClassVar = {"scores": Scores, "sets": Sets, "placement": Placement}
    rewards, split_rewards = tuple(REFERENCES), ("isolation", "cost")
    agent_keywords = ("action_mode", "observe_channels", "observe_loads")
    observation_forms = tuple(
        {"observe_channels": channels, "observe_loads": loads}
        for channels, loads in product((False, True), repeat=2)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.reassignment_cost and self.action_mode == "placement":
            raise InputError(
                'action_mode="placement" never reassigns, so it takes no reassignment_cost.'
            )
        if self.bandit and (self.reward == "cost" or self.reassignment_cost):
            raise InputError(
                "A bandit is paid a rate that credits its action at once. So it takes neither the "
                'reward "cost" nor a reassignment_cost.'
            )

    @property
    def parts(self) -> list[Part]:
        parts = [COUNTS, CHANNELS] if self.observe_channels else [COUNTS]
        if self.action_mode == "placement":
            parts = [COUNTS, CHANNELS, UNPLACED]
        return [*parts, LOADS] if self.observe_loads else parts

    @property
    def reference(self) -> str:
        """The named reward that the kernel pays. A reward function replaces it afterwards."""
        return self.reward if isinstance(self.reward, str) else "cost"

    def tables_for(self, scenario: Scenario) -> RewardTables:
        return reward_tables((scenario,), self.reference)
