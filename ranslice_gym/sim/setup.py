"""The one record that tells a simulation what to simulate."""

from dataclasses import dataclass, field
from typing import Any

from analytic.core.errors import InputError
from ranslice_gym.sim.flow_model import FlowModel
from ranslice_gym.traffic.options import Traffic


@dataclass(frozen=True)
class Setup:
    """`task` is a `tasks.base.Task`. Nothing here asks which one."""

    task: Any
    flow_model: FlowModel = field(default_factory=FlowModel)
    traffic: Traffic = field(default_factory=Traffic)

    def __post_init__(self) -> None:
        if self.traffic.arrivals is not None and self.flow_model.flow_sizes != "exponential":
            raise InputError("arrivals fixes every flow's size, so it cannot go with flow_sizes.")
