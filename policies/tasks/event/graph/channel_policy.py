"""What `GraphPG` asks of a policy."""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy

from analytic.allocation.credit import Credit
from analytic.core.arrays import BoolArray, IntArray
from analytic.network import Network
from policies.agents.channels.inputs import ChannelInputs
from policies.tasks.event.graph.collector import RolloutCollector

WIDTH = 16


class Decision(NamedTuple):
    """A batch of steps. `kept` is what the policy needs to learn from them."""

    flows: IntArray
    was_on: BoolArray
    chosen: BoolArray
    kept: Any


class ChannelPolicy(BasePolicy):
    """Its actions are channel scores.

    Attributes:
        coordinator: The neural network that acts.
        optimizers: The names of the attributes that hold them.
    """

    usual_rounds: ClassVar[int]
    inputs_type: ClassVar[type[ChannelInputs]]
    optimizers: ClassVar[tuple[str, ...]] = ("optimizer",)
    coordinator: Any

    def __init__(
        self,
        observation_space: gym.Space[Any],
        action_space: gym.Space[Any],
        scenario: dict[str, Any],
        idle: bool = False,
        width: int = WIDTH,
        rounds: int | None = None,
    ) -> None:
        super().__init__(observation_space, action_space)
        rounds = self.usual_rounds if rounds is None else rounds
        self._arguments = {"scenario": scenario, "idle": idle, "width": width, "rounds": rounds}
        self.generator, self._idle = np.random.default_rng(), idle
        self._build(Network(scenario), width, rounds)

    @abstractmethod
    def _build(self, network: Network, width: int, rounds: int) -> None:
        """Make the neural network and the optimisers."""

    @abstractmethod
    def explore(
        self, collector: RolloutCollector, observations: torch.Tensor, temperature: float
    ) -> Decision: ...

    @abstractmethod
    def improve(
        self,
        collector: RolloutCollector,
        decision: Decision,
        credit: Credit,
        rate: float,
        faded_temperature: float,
    ) -> None:
        """Take one step of learning, at that learning rate."""

    def _get_constructor_parameters(self) -> dict[str, Any]:
        spaces = {"observation_space": self.observation_space, "action_space": self.action_space}
        return spaces | self._arguments
