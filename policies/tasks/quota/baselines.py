"""Quotas that need no tuning."""

from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.core.errors import InputError
from analytic.network import Network
from analytic.quotas.ratios import Quotas
from analytic.quotas.resources import SharedCarriers
from policies.policy import Policy, stand_in
from policies.tasks.periodic.baselines import Fixed, Optimum, Rule
from ranslice_gym.sim.snapshot import Snapshot
from ranslice_gym.tasks.quota.task import QuotaTask

_PROPORTIONAL_MEMORY_S = 4.0


class Configured(Fixed):
    """Ratios that an operator has configured. They are scored as they are, and never rounded."""

    home_task = "quota"


class Static(Configured):
    """The scenario's own ratios."""

    name = "static"


class Hard(Configured):
    """Each slice has the share of its own channels, and no more."""

    name = "hard"

    def decision(self, resources: SharedCarriers) -> Quotas:
        return Quotas(100 * resources.own_share[None], 100 * resources.own_share[None])


class Proportional(Rule):
    """Minimums in proportion to recent demand: what was served, plus what the buffer grew by.

    A cell's minimums add up to its recent PRB utilisation. Handing out all 100 would leave nothing
    to the priorities. Each maximum is the scenario's.

    Args:
        memory_s: The time over which demand is averaged, starting from the stated load.
    """

    name, home_task, reads_only_counts = "proportional", "quota", False

    def __init__(self, memory_s: float = _PROPORTIONAL_MEMORY_S) -> None:
        self._memory_s = memory_s
        self._past: tuple[FloatArray, Any, Any] | None = None

    def check(self, network: Network, task: Any) -> None:
        require_report(self, task, "served_mbit")

    def prepare(self, network: Network, idle: bool, seed: int) -> None:
        self._past = None

    def decide(self, resources: SharedCarriers, snapshot: Snapshot) -> Quotas:
        self.check(network := snapshot.network, task := snapshot.task)
        reports, pool = snapshot.reports, resources.pool_of_slice
        served, buffered = reports["served_mbit"], reports.get("buffered_mbit", 0.0)
        # Where it is not reported, and until it is, a cell counts as half used.
        half = 0.5 / np.bincount(pool)[pool]
        if self._past is None or self._past[0].shape != served.shape:
            stated = network.arrival_rate * network.flow_size_mbit * task.period_s
            self._past = np.broadcast_to(stated, served.shape), half, buffered
        (demand, used, was_buffered), weight = self._past, min(task.period_s / self._memory_s, 1)
        demand = demand + ((served + buffered - was_buffered).clip(0) - demand) * weight
        used = used + (reports.get("prb_utilisation", 0 * served + half) - used) * weight
        self._past = demand, used, buffered
        cells = pool + (pool.max() + 1) * np.arange(len(demand))[:, None]
        cell_demand, cell_used = (
            np.bincount(cells.ravel(), own.ravel())[cells] for own in (demand, used)
        )
        maximum = np.broadcast_to(resources.own_decision().maximum, demand.shape)
        minimum = 100 * cell_used * demand / cell_demand.clip(1e-300)
        return Quotas(np.minimum(minimum, maximum), maximum)


class Optimal(Optimum):
    home_task = "quota"


def require_report(policy: Policy, task: QuotaTask, name: str) -> None:
    if name not in task.exposed:
        raise InputError(f'policy "{policy.name}" reads {name}, so observed_reports must have it.')


@stand_in.register
def _refuse(task: QuotaTask, policy: Policy, network: Network) -> Policy:
    raise InputError(
        f'policy "{policy.name}" chooses channels, and the quota task takes ratios. Its policies '
        "are static, hard, best-static, proportional, back-off and optimal."
    )
