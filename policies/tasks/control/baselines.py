"""Controllers that need no learning."""

import warnings
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.core.errors import InputError, ResultWarning
from analytic.divisions.max_weight import heaviest_division
from analytic.divisions.pools import Division, ResourcePools
from analytic.divisions.scores import own_channel_scores, own_division, scores_of
from analytic.divisions.shares import divide_by_shares
from analytic.metrics.zero_interference import zero_interference
from analytic.network import Network
from analytic.solvers.periodic import joint_space
from analytic.solvers.periodic_optimum import (
    PeriodicOptimum,
    find_periodic_optimum,
    lookahead_table,
    round_work,
)
from policies.policy import Controller, Policy, checked_scores, idles, stand_in
from policies.tasks.event.baselines.optimal import Optimal
from policies.tasks.event.baselines.search import MaxWeight
from ranslice_gym.sim.snapshot import Snapshot
from ranslice_gym.tasks.control.task import ControlTask

_PROPORTIONAL_MEMORY = 8


def task_of(snapshot: Snapshot, policy: Policy) -> ControlTask:
    if not isinstance(snapshot.task, ControlTask):
        raise InputError(f'policy "{policy.name}" acts in the control task, RanSliceControl-v0.')
    return snapshot.task


class Periodically(Controller):
    """An event-task policy asked once a period. Each slice lists its choice, then its others."""

    def __init__(self, asked: Policy) -> None:
        self._asked, self.name, self.reads_only_counts = asked, asked.name, asked.reads_only_counts

    def prepare(self, network: Network, idle: bool, seed: int) -> None:
        self._asked.prepare(network, idles(self._asked, False), seed)

    def act(self, snapshot: Snapshot) -> FloatArray:
        plain = replace(snapshot, task=None, idle=idles(self._asked, False))
        resources = task_of(snapshot, self).resources(snapshot.network)
        return own_channel_scores(resources, checked_scores(self._asked, plain))


class Divider(Controller):
    """A controller that is written in terms of divisions."""

    @abstractmethod
    def divide(self, resources: ResourcePools, snapshot: Snapshot) -> Division:
        """A division for each state, or one for all."""

    def act(self, snapshot: Snapshot) -> FloatArray:
        resources = task_of(snapshot, self).resources(snapshot.network)
        scores = scores_of(resources, self.divide(resources, snapshot))
        return scores.repeat(len(snapshot.flows) // len(scores), axis=0)


class Static(Divider):
    """The scenario's own division, in the order listed."""

    name = "static"

    def division(self, resources: ResourcePools) -> Division:
        return own_division(resources)

    def divide(self, resources: ResourcePools, snapshot: Snapshot) -> Division:
        return self.division(resources)


class Proportional(Divider):
    """Shares in proportion to the volume that reports say was offered.

    Args:
        memory: The periods over which that volume is averaged, starting from the stated load.
        weights: A factor on the volume of each named provider.
        off_weight: The part of a cell that stays off, against a volume of 1 at the stated load.
    """

    name = "proportional"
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

    def divide(self, resources: ResourcePools, snapshot: Snapshot) -> Division:
        network, offered_mbit = snapshot.network, snapshot.reports["offered_mbit"]
        stated = network.arrival_rate * network.flow_size_mbit * task_of(snapshot, self).period_s
        if self._demand_mbit is None or self._demand_mbit.shape != offered_mbit.shape:
            self._demand_mbit = np.broadcast_to(stated, offered_mbit.shape)
        self._demand_mbit = self._demand_mbit + (offered_mbit - self._demand_mbit) / self._memory
        weights = np.array([self._weights.get(s.provider, 1.0) for s in network.scenario.slices])
        off = self._off_weight * np.bincount(resources.pool_of_slice, weights * stated)
        rows = self._demand_mbit * weights, np.tile(off, (len(offered_mbit), 1))
        return divide_by_shares(resources, np.hstack(rows))


class PeriodicMaxWeight(Divider):
    """The division with the highest `isolation` reward rate at the decision."""

    name = "max-weight"

    def divide(self, resources: ResourcePools, snapshot: Snapshot) -> Division:
        network, flows = snapshot.network, np.ascontiguousarray(snapshot.flows, np.int64)
        weights = zero_interference(network).flow_value[np.arange(network.num_slices), flows]
        return heaviest_division(resources, flows, weights)


class Lookahead(Divider):
    """The division with the least expected cost over the coming period."""

    name = "lookahead"

    def check(self, network: Network, task: ControlTask) -> None:
        round_work(task.resources(network), task.period_s)

    def table(self, resources: ResourcePools, period_s: float) -> Division:
        return _lookahead_table(resources, period_s)

    def divide(self, resources: ResourcePools, snapshot: Snapshot) -> Division:
        table, space = (
            self.table(resources, task_of(snapshot, self).period_s),
            joint_space(resources),
        )
        return table.rows(space.numbers(snapshot.flows) if len(space.slices) else [0])


class PeriodicOptimal(Lookahead):
    """The least long-run isolation cost, by policy iteration at each load that it meets."""

    name = "optimal"

    def table(self, resources: ResourcePools, period_s: float) -> Division:
        return periodic_optimum(resources, period_s).table


@stand_in.register
def _controller_for(task: ControlTask, policy: Policy, network: Network) -> Policy:
    for kind, counterpart in (MaxWeight, PeriodicMaxWeight), (Optimal, PeriodicOptimal):
        if isinstance(policy, kind):
            return counterpart().for_task(network, task)
    return Periodically(policy)


_lookahead_table = lru_cache(maxsize=4)(lookahead_table)


@lru_cache(maxsize=4)
def periodic_optimum(resources: ResourcePools, period_s: float) -> PeriodicOptimum:
    optimum = find_periodic_optimum(resources, period_s)
    if not optimum.certified:
        warnings.warn(
            f"{resources.network.scenario.name}: policy iteration did not converge. Its cost is "
            f"{optimum.cost:.6g}, and the proven bound is {optimum.lower_bound:.6g}.",
            ResultWarning,
            stacklevel=2,
        )
    return optimum
