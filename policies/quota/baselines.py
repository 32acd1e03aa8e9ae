"""Quotas that never change, or follow a simple rule, and the search for the best fixed ones."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from analytic import InputError, Network
from analytic.core.arrays import FloatArray, IntArray
from analytic.periodic.exact import best_static_decision, can_enumerate, joint_space
from analytic.queueing.kpis import tenant_members
from analytic.quota.carriers import MAXIMUM, MINIMUM, Quotas, grid, requested
from analytic.quota.resources import SharedCarriers
from policies.periodic.baselines import BestFixed, Fixed, Optimum, Rule
from policies.periodic.tuning import Judge, Solved, Tuning, confirmed, kept, least_spectrum
from policies.policy import Policy, stand_in
from ranslice_gym.periodic.task import PeriodicTask
from ranslice_gym.quota.task import QuotaTask
from ranslice_gym.sim.snapshot import Snapshot

# Long enough to smooth single flows away, and short enough to follow a load.
_PROPORTIONAL_MEMORY_S = 4.0
# What "best-static" first sets each ratio to, and then moves it by.
_COARSE = {MINIMUM: (0, 15, 40, 70, 100), MAXIMUM: (100, 85, 60, 35, 15)}
_MOVES = (16, 8, 4, 2, 1)
# Few flows of a short trial are late, so a small network's spare budget buys so many longer ones.
_LONGER_TRIALS, _MOST_EFFORT = 150, 10
# What a maximum is multiplied by to save spectrum, since the right one may be 90 or 3.
_FACTORS = (2, 1.4, 1.15, 1.05)


class Configured(Fixed[SharedCarriers]):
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


class Proportional(Rule[SharedCarriers]):
    """Minimums in proportion to recent demand: what was served, plus what the buffer grew by.

    A cell's minimums add up to its recent PRB utilisation. Handing out all 100 would leave nothing
    to the priorities. Each maximum is the scenario's. The averages start from the stated load.
    """

    name, home_task, reads_only_counts = "proportional", "quota", False
    _past: tuple[FloatArray, FloatArray, FloatArray | float] | None = None

    def check(self, network: Network, task: PeriodicTask) -> None:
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
        demand, used, was_buffered = self._past
        weight = min(task.period_s / _PROPORTIONAL_MEMORY_S, 1)
        demand = demand + ((served + buffered - was_buffered).clip(0) - demand) * weight
        used = used + (reports.get("prb_utilisation", 0 * served + half) - used) * weight
        self._past = demand, used, buffered
        cells = pool + (pool.max() + 1) * np.arange(len(demand))[:, None]
        cell_demand = np.bincount(cells.ravel(), demand.ravel())[cells]
        cell_used = np.bincount(cells.ravel(), used.ravel())[cells]
        maximum = np.broadcast_to(resources.own_decision().maximum, demand.shape)
        minimum = 100 * cell_used * demand / cell_demand.clip(1e-300)
        return Quotas(np.minimum(minimum, maximum), maximum)


class Optimal(Optimum):
    home_task = "quota"


def require_report(policy: Policy, task: PeriodicTask, name: str) -> None:
    if isinstance(task, QuotaTask) and name not in task.exposed:
        raise InputError(f'policy "{policy.name}" reads {name}, so observed_reports must have it.')


@stand_in.register
def _refuse(task: QuotaTask, policy: Policy, network: Network) -> Policy:
    raise InputError(
        f'policy "{policy.name}" chooses channels, and the quota task takes ratios. Its policies '
        "are static, hard, best-static, proportional, back-off and optimal."
    )


class BestStatic(BestFixed[SharedCarriers]):
    home_task = "quota"

    def _search(self, tuning: Tuning[SharedCarriers]) -> Quotas:
        return best_quotas(tuning)


@kept(Quotas)
def best_quotas(tuning: Tuning[SharedCarriers]) -> Quotas:
    resources = tuning.resources
    step = resources.rounding.step
    stated = requested(resources.own_decision().actions(), step)
    start = Quotas(stated.minimum, stated.maximum.clip(grid(step)[1]))
    if not len(joint_space(resources).slices) and tuning.schedule is None:
        return start
    if tuning.is_solved and can_enumerate(resources):
        return best_static_decision(resources, start)
    if tuning.max_violations:

        def descend(judge: Judge, start: Quotas) -> Quotas:
            return _SpectrumSearch(resources, judge, start).stages()[-1]

        safest = best_quotas(replace(tuning, max_violations=None))
        return least_spectrum(tuning, safest, descend, descend)
    judge = Solved(resources) if tuning.is_quickly_solved else tuning.judge()
    finalists = _Search(resources, judge, start).stages()
    if isinstance(judge, Solved):
        return finalists[-1]
    effort = min(judge.trials_left / _LONGER_TRIALS, _MOST_EFFORT)
    if tuning.options.reward == "sla" and effort >= 2:
        tuning = tuning.with_effort(effort)
        judge = tuning.judge(stream=2)
        judge.trials_left = _LONGER_TRIALS
        finalists.append(_Search(resources, judge, start).stages()[-1])
    return confirmed(tuning, finalists)


class _Search:
    """Keeps any change that helps the whole network, until none does or the budget is spent."""

    _moves: Sequence[float | None] = (None, *_MOVES)

    def __init__(self, resources: SharedCarriers, judge: Judge, start: Quotas) -> None:
        self._resources, self._judge = resources, judge
        self._grid, self._seen = grid(resources.rounding.step), set[bytes]()
        self._best, self._least = start, np.inf
        self._try(start)

    def stages(self) -> list[Quotas]:
        """The start, and the best after moving whole tenants and then single slices."""
        network, stages = self._resources.network, [self._best]
        tenants = [np.array(members) for members in tenant_members(network).values()]
        slices = list(np.arange(network.num_slices)[:, None])
        for groups in [tenants, slices] if len(slices) > len(tenants) else [tenants]:
            self._descend(groups)
            stages.append(self._best)
        return stages

    def _descend(self, groups: Sequence[IntArray]) -> None:
        for move in self._moves:
            is_gaining = True
            while is_gaining and self._judge.trials_left > 0:
                gains = [self._try(quotas) for quotas in self._changes(groups, move)]
                is_gaining = any(gains)

    def _changes(self, groups: Sequence[IntArray], move: float | None) -> Iterator[Quotas]:
        """Each is made from the best so far."""
        for members in groups:
            for limit in (MAXIMUM, MINIMUM):
                for value in _COARSE[limit] if move is None else (move, -move):
                    if self._judge.trials_left <= 0:
                        return
                    tried = self._best.rows([0])
                    base = np.zeros(len(members)) if move is None else tried[limit][0, members]
                    tried[limit][0, members] = self._nearest(base + value, limit)
                    yield tried

    def _nearest(self, percent: FloatArray, limit: int) -> FloatArray:
        # A maximum of 0 would shut the slice.
        levels = self._grid[1:] if limit == MAXIMUM else self._grid
        return levels[np.abs(levels - percent[:, None]).argmin(axis=1)]

    def _try(self, quotas: Quotas) -> bool:
        key = self._resources.ratios(quotas).tobytes()
        if key in self._seen:
            return False
        self._seen.add(key)
        cost = float(self._judge(quotas).sum())
        if is_better := cost + 1e-9 * abs(cost) < self._least:
            self._best, self._least = quotas, cost
        return is_better


class _SpectrumSearch(_Search):
    """The maximums decide the spectrum, so they move first, and take their minimums along."""

    _moves = (*_FACTORS, None, *_FACTORS[2:])

    def _changes(self, groups: Sequence[IntArray], move: float | None) -> Iterator[Quotas]:
        if move is None:
            for tried in super()._changes(groups, None):
                yield Quotas(np.minimum(*tried), tried.maximum)
            return
        for members, factor in product(groups, (1 / move, move)):
            if self._judge.trials_left <= 0:
                return
            minimum, maximum = self._best.rows([0])
            caps = maximum[0, members]
            wanted = caps + np.sign(factor - 1) * np.maximum(abs(factor - 1) * caps, self._grid[1])
            maximum[0, members] = self._nearest(wanted, MAXIMUM)
            yield Quotas(np.minimum(minimum, maximum), maximum)
