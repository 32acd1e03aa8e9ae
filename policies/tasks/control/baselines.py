"""Controllers that need no learning."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.divisions.max_weight import heaviest_division
from analytic.divisions.pools import Division, ResourcePools
from analytic.divisions.scores import own_channel_scores
from analytic.divisions.shares import divide_by_shares
from analytic.metrics.zero_interference import zero_interference
from analytic.network import Network
from analytic.resources import Resources
from analytic.solvers.periodic_optimum import (
    lookahead_table,
)
from policies.policy import Controller, Policy, checked_scores, idles, stand_in
from policies.tasks.event.baselines.optimal import Optimal
from policies.tasks.event.baselines.search import MaxWeight
from policies.tasks.periodic.baselines import Fixed, Optimum, Rule, task_of
from ranslice_gym.sim.snapshot import Snapshot
from ranslice_gym.tasks.control.task import ControlTask

_PROPORTIONAL_MEMORY = 8


class Periodically(Controller):
    """An event-task policy asked once a period. Each slice lists its choice, then its others."""

    def __init__(self, asked: Policy) -> None:
        self._asked, self.name, self.reads_only_counts = asked, asked.name, asked.reads_only_counts

    def prepare(self, network: Network, idle: bool, seed: int) -> None:
        self._asked.prepare(network, idles(self._asked, False), seed)

    def act(self, snapshot: Snapshot) -> FloatArray:
        plain = replace(snapshot, task=None, idle=idles(self._asked, False))
        resources = task_of(snapshot, self, "control").resources(snapshot.network)
        return own_channel_scores(resources, checked_scores(self._asked, plain))


class Static(Fixed):
    """The scenario's own division, in the order listed."""

    name, home_task = "static", "control"


class Proportional(Rule):
    """Shares in proportion to the volume that reports say was offered.

    Args:
        memory: The periods over which that volume is averaged, starting from the stated load.
        weights: A factor on the volume of each named provider.
        off_weight: The part of a cell that stays off, against a volume of 1 at the stated load.
    """

    name, home_task = "proportional", "control"
    reads_only_counts = False

    def __init__(
        self,
        memory: float = _PROPORTIONAL_MEMORY,
        weights: Mapping[str, float] | None = None,
        off_weight: float = 0.0,
    ) -> None:
        self._memory, self._weights, self._off_weight = memory, weights or {}, off_weight
        self._demand_mbit: FloatArray | None = None

    def prepare(self, network: Network, idle: bool, seed: int) -> None:
        self._demand_mbit = None

    def decide(self, resources: ResourcePools, snapshot: Snapshot) -> Division:
        network, offered_mbit = snapshot.network, snapshot.reports["offered_mbit"]
        stated = network.arrival_rate * network.flow_size_mbit * snapshot.task.period_s
        if self._demand_mbit is None or self._demand_mbit.shape != offered_mbit.shape:
            self._demand_mbit = np.broadcast_to(stated, offered_mbit.shape)
        self._demand_mbit = self._demand_mbit + (offered_mbit - self._demand_mbit) / self._memory
        weights = np.array([self._weights.get(s.provider, 1.0) for s in network.scenario.slices])
        off = self._off_weight * np.bincount(resources.pool_of_slice, weights * stated)
        rows = self._demand_mbit * weights, np.tile(off, (len(offered_mbit), 1))
        return divide_by_shares(resources, np.hstack(rows))


class PeriodicMaxWeight(Rule):
    """The division with the highest `isolation` reward rate at the decision."""

    name, home_task = "max-weight", "control"

    def decide(self, resources: ResourcePools, snapshot: Snapshot) -> Division:
        network, flows = snapshot.network, np.ascontiguousarray(snapshot.flows, np.int64)
        weights = zero_interference(network).flow_value[np.arange(network.num_slices), flows]
        return heaviest_division(resources, flows, weights)


class PeriodicOptimal(Optimum):
    home_task = "control"


class Lookahead(Optimum):
    """The division with the least expected cost over the coming period."""

    name, home_task = "lookahead", "control"

    def table(self, resources: Resources, period_s: float) -> Division:
        return _lookahead_table(resources, period_s)


@stand_in.register
def _controller_for(task: ControlTask, policy: Policy, network: Network) -> Policy:
    for kind, counterpart in (MaxWeight, PeriodicMaxWeight), (Optimal, PeriodicOptimal):
        if isinstance(policy, kind):
            return counterpart().for_task(network, task)
    return Periodically(policy)


_lookahead_table = lru_cache(maxsize=4)(lookahead_table)
