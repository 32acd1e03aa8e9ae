"""What a task provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from analytic import Network
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import InputTypeError, unknown_name
from analytic.event.graph import ChannelGraph, channel_graph
from ranslice_gym.settings import check_fields
from ranslice_gym.sim.engine import Engine
from ranslice_gym.sim.options import Options
from ranslice_gym.sim.setup import FlowModel
from ranslice_gym.sim.simulator import Simulator
from ranslice_gym.sim.snapshot import Snapshot
from ranslice_gym.sim.spaces import as_scores
from ranslice_gym.traffic.options import Traffic


@dataclass(frozen=True)
class Task(ABC):
    """A decision problem on the network. A subclass's fields are the settings of its dynamics.

    Attributes:
        name: What `task=` and `--task` call it.
        id_prefix: Its environments are `<id_prefix>-v0` and `<id_prefix>-<Scenario>-v0`.
        entry_points: The public classes of its single and its vector environment, if it has any.
        is_periodic: It decides once a period, so a flow costs a simulation little.
        moves_flows: A flow holds a channel, which it can lose.
        score_meaning: What its scores are, for errors.
        score_setting: The setting that changes how scores are read, though no model shows it.
    """

    name: ClassVar[str]
    id_prefix: ClassVar[str]
    entry_points: ClassVar[tuple[str, str] | None] = None
    default_scenario: ClassVar[str]
    is_periodic: ClassVar[bool]
    moves_flows: ClassVar[bool] = True
    score_meaning: ClassVar[str]
    score_setting: ClassVar[str]
    options_type: ClassVar[type[Options]]
    simulator_type: ClassVar[type[Simulator]]
    engine_type: ClassVar[type[Engine]]

    # A subclass may make these fields. Flows that idle wait beside a vacant channel of their slice.
    idle, report_delay = False, 0

    def __post_init__(self) -> None:
        check_fields(self)

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """Every option of its environments."""
        return cls.parse({}).keywords()

    @classmethod
    def parse(cls, keywords: Mapping[str, object], callers_own: Sequence[str] = ()) -> Options:
        """Its `options_type`. `callers_own` are the caller's keywords, for advice after a typo."""
        rest, groups = dict(keywords), {"task": cls, "flow_model": FlowModel, "traffic": Traffic}

        def taken(kind: type) -> dict[str, Any]:
            names = {field.name for field in fields(kind)} - groups.keys()
            return {name: rest.pop(name) for name in names & rest.keys()}

        given, flat = {name: taken(kind) for name, kind in groups.items()}, taken(cls.options_type)
        for name in rest:
            known = ("scenario", *cls.defaults(), "render_mode", *callers_own)
            # TorchRL tries keywords, and drops one if it finds Python's own words in the error.
            raise InputTypeError(
                f"got an unexpected keyword argument '{name}': "
                + unknown_name("environment option", name, (k for k in known if k != name))
            )
        return cls.options_type(**{name: groups[name](**given[name]) for name in groups} | flat)

    @property
    def public(self) -> Any:
        """What a snapshot and a score show as their `task`. Its fields are its JSON form."""
        return self

    @property
    def settling_s(self) -> float:
        """The warm-up that a policy needs, beyond the queues' own."""
        return 0.0

    def applied_to(self, network: Network) -> Network:
        """The network with the task's limits in its scenario."""
        return network

    def is_markovian(self, network: Network) -> BoolArray:
        """By slice: its service does not read flow sizes, and only `max_flows` blocks them."""
        return np.ones(network.num_slices, bool)

    def graph(self, network: Network) -> ChannelGraph:
        return channel_graph(network)

    def lone_rate_mbps(self, network: Network) -> FloatArray:
        """What a flow of each slice gets in an empty network."""
        return network.clear_rate_mbps

    def latency_s(self, network: Network) -> FloatArray:
        """What each slice's flows take beyond the time in which they count as present."""
        return np.zeros(network.num_slices)

    def snapshot(
        self,
        network: Network,
        flows: IntArray,
        occupied: BoolArray | None = None,
        load_factors: FloatArray | None = None,
        reports: FloatArray | None = None,
    ) -> Snapshot:
        return Snapshot(network, flows, self.idle, occupied, load_factors, self.public, reports)

    def as_scores(self, result: ArrayLike, snapshot: Snapshot, source: str) -> FloatArray:
        """A policy's result as the simulator takes it. Raises `InputError` for a wrong shape."""
        shape = len(snapshot.flows), self.score_count(snapshot.network)
        return as_scores(result, shape, source, self.score_meaning)

    @abstractmethod
    def score_count(self, network: Network) -> int:
        """The scores that a policy gives in each state."""

    @abstractmethod
    def decisions(self, network: Network, flows: IntArray, scores: FloatArray) -> np.ndarray:
        """What the scores amount to, a row per state. Scores that give equal rows act alike."""
