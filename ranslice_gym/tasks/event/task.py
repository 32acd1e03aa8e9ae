"""The event task as an object."""

from dataclasses import dataclass

from analytic.allocation.scores import active_channels
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.network import Network
from ranslice_gym.tasks.base import Task
from ranslice_gym.tasks.event.engine import EventEngine
from ranslice_gym.tasks.event.options import EventOptions
from ranslice_gym.tasks.event.simulator import EventSimulator


@dataclass(frozen=True)
class EventTask(Task):
    idle: bool = False

    name, id_prefix, default_scenario, is_periodic = "event", "RanSlice", "paper-single", False
    entry_points = ("ranslice_gym.env:RanSliceEnv", "ranslice_gym.vector_env:RanSliceVectorEnv")
    score_meaning, score_setting = "one score per channel", "idle"
    options_type, simulator_type, engine_type = EventOptions, EventSimulator, EventEngine

    @property
    def public(self) -> None:
        """Users' programs know this task by that None."""

    def score_count(self, network: Network) -> int:
        return network.num_channels

    def decisions(self, network: Network, flows: IntArray, scores: FloatArray) -> BoolArray:
        return active_channels(network.rate_model, flows, scores, self.idle)
