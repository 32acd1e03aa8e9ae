"""The best division that never changes: by enumeration where small, else by local search."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import combinations, permutations

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.divisions.enumeration import division_count
from analytic.divisions.pools import OFF, Division, ResourcePools
from analytic.divisions.scores import own_division
from analytic.divisions.service import chain_rates
from analytic.divisions.shares import deal
from analytic.markov.chain import Chain
from analytic.metrics.occupancy import BLOCKED
from analytic.metrics.zero_interference import zero_interference
from analytic.solvers.periodic import MAX_STATES, joint_space
from analytic.solvers.periodic_optimum import MAX_DIVISIONS, best_static_division
from analytic.solvers.reward_shaping import state_costs
from policies.baselines.control import Static
from ranslice_gym.control.rewards import violation_weights
from ranslice_gym.sim.control_task import ControlTask
from ranslice_gym.sim.cycle_runs import start_in_cycle
from ranslice_gym.sim.flow_model import FlowModel
from ranslice_gym.sim.period_runs import PeriodRuns
from ranslice_gym.traffic.cycles import cycle_schedule
from ranslice_gym.traffic.measured_load import MeasuredLoad
from ranslice_gym.traffic.schedule import mean_arrival_rates

_MOST_ENUMERATED_STATES, _MOST_SOLVED_STATES, _SOLVED_TRIALS = 10_000_000, 3_000, 1_000
# The search's budget, in simulated flows whose rates come from tables: about half a minute.
_BUDGET, _FEWEST_TRIALS = 2.5e7, 40
_FLOWS_PER_SLICE, _FEWEST_FLOWS_PER_SLICE = 5_000, 50
_WINDOWS, _PERIODS_PER_WINDOW = 24, 4


class BestStatic(Static):
    """It is tuned for the traffic that it will be scored on, with random numbers of its own.

    Args:
        objective: "cost" or "sla".
        effort: Multiplies the flows of each simulated trial.
    """

    name = "best-static"

    def __init__(
        self,
        model: FlowModel | None = None,
        measured: Sequence[MeasuredLoad] = (),
        objective: str = "cost",
        effort: float = 1.0,
    ) -> None:
        self._setting = model or FlowModel(), tuple(measured), objective, effort
        self.is_untuned = model is None

    def division(self, resources: ResourcePools) -> Division:
        return _best_static(resources, *self._setting)


def can_enumerate(resources: ResourcePools) -> bool:
    count, states = division_count(resources), joint_space(resources).size
    return count <= MAX_DIVISIONS and states <= min(MAX_STATES, _MOST_ENUMERATED_STATES / count)


@lru_cache(maxsize=16)
def _best_static(
    resources: ResourcePools,
    model: FlowModel,
    measured: tuple[MeasuredLoad, ...],
    objective: str,
    effort: float,
) -> Division:
    start, space = own_division(resources), joint_space(resources)
    if not len(space.slices):
        return start
    is_solved = objective == "cost" and model.is_averaged
    is_solved &= cycle_schedule(resources.network, measured) is None
    if is_solved and can_enumerate(resources):
        return best_static_division(resources, start)
    judge = _Simulated(resources, model, measured, objective, effort)
    dealt = _best_lengths(resources, judge, start.lengths(resources.network.num_slices))
    if is_solved and space.size <= _MOST_SOLVED_STATES:
        return _polished(resources, _Solved(resources), [start, dealt])
    return _polished(resources, judge, [start, dealt])


class _Solved:
    def __init__(self, resources: ResourcePools) -> None:
        self._resources, self._space, self.trials_left = (
            resources,
            joint_space(resources),
            _SOLVED_TRIALS,
        )

    def __call__(self, division: Division) -> FloatArray:
        self.trials_left -= 1
        chain = Chain(self._space, chain_rates(self._resources, self._space, division))
        return np.array([chain.stationary().value @ state_costs(self._space)])


class _Simulated:
    """A division's cost in each pool, with common random numbers."""

    def __init__(
        self,
        resources: ResourcePools,
        model: FlowModel,
        measured: tuple[MeasuredLoad, ...],
        objective: str,
        effort: float,
    ) -> None:
        network, schedule = resources.network, cycle_schedule(resources.network, measured)
        rates = mean_arrival_rates(schedule, network.arrival_rate, 1.0)
        channels = network.rate_model.channels
        neighbours = len(network.rate_model.overlaps) / len(channels)
        work_per_flow = 1 + (channels["first_rate"] < 0).any() * neighbours**2 / 16
        affordable = _BUDGET / work_per_flow / _FEWEST_TRIALS / network.num_slices
        flows = network.num_slices * np.clip(affordable, _FEWEST_FLOWS_PER_SLICE, _FLOWS_PER_SLICE)
        self.trials_left = max(_BUDGET / work_per_flow / flows, _FEWEST_TRIALS)
        windows = _WINDOWS if schedule else 1
        period_s = np.clip(effort * flows / rates.sum() / windows / _PERIODS_PER_WINDOW, 1e-4, 1e6)
        self._task = task = ControlTask(float(period_s), resources.reslice)
        schedule = schedule and schedule._replace(start_s=0.0)
        self._runs = PeriodRuns(network, model, False, 1, windows, "", schedule, task=task)
        self._offsets_s = np.arange(windows) / windows * schedule.cycle_s if schedule else None
        self._weights = violation_weights(network, rates) if objective == "sla" else None
        self._resources = resources

    def __call__(self, division: Division) -> FloatArray:
        self.trials_left -= 1
        runs, generator = self._runs, np.random.default_rng([0, 3])
        if self._offsets_s is None:
            runs.start(generator)
        else:
            start_in_cycle(runs, self._offsets_s, generator)
        runs.watch(self._task.period_s, _PERIODS_PER_WINDOW * self._task.period_s)
        while runs.step_by_division(division.rows([0] * runs.size)):
            pass
        if self._weights is None:
            costs = (runs.tally.seconds_at[0] * zero_interference(runs.network).cost).sum(axis=1)
        else:
            costs = runs.tally.flow_counts[0, :, BLOCKED:].sum(axis=1) * self._weights
        return np.bincount(self._resources.pool_of_slice, costs).astype(float)


def _best_lengths(resources: ResourcePools, judge: _Simulated, lengths: IntArray) -> Division:
    """Move a channel between two slices in all cells at once, and keep it where the cell gains."""
    claims, pools = resources.pools.claims, range(len(resources.cell_names))
    members = [resources.members(pool) for pool in pools]
    costs, is_gaining, reserve = judge(deal(resources, lengths)), True, judge.trials_left / 3
    while is_gaining:
        is_gaining = False
        for giver, taker in permutations(range(max(map(len, members))), 2):
            tried = lengths.copy()
            for own in members:
                if max(giver, taker) < len(own):
                    source, target = own[giver], own[taker]
                    has_spare = tried[0, source] > claims["least"][source]
                    if has_spare and tried[0, target] < claims["most"][target]:
                        tried[0, [source, target]] += [-1, 1]
            if judge.trials_left <= reserve or (tried == lengths).all():
                continue
            gains = (judge(deal(resources, tried)) < costs)[resources.pool_of_slice]
            if (gains & (tried != lengths)).any():
                lengths, is_gaining = np.where(gains, tried, lengths), True
                costs = judge(deal(resources, lengths))
    return deal(resources, lengths)


def _polished(
    resources: ResourcePools, judge: _Simulated | _Solved, starts: list[Division]
) -> Division:
    """Make any one change that helps the whole network, until none does or the budget is spent."""
    least, best = min(((judge(start).sum(), start) for start in starts), key=lambda pair: pair[0])
    generator, settled, pool = np.random.default_rng(0), 0, 0
    while settled < len(resources.cell_names):
        settled, pool = settled + 1, (pool + 1) % len(resources.cell_names)
        share = max(judge.trials_left // len(resources.cell_names), 1)
        for _, tried in zip(
            range(int(share)), _changes(resources, best, pool, generator), strict=False
        ):
            if judge.trials_left <= 0:
                return best
            if (cost := judge(tried).sum()) < least * (1 - 1e-9):
                least, best, settled = cost, tried, 0
                break
    return best


def _changes(
    resources: ResourcePools, division: Division, pool: int, generator: np.random.Generator
) -> Iterator[Division]:
    """A channel goes to the end of another list or off, or else two channels trade places."""
    claims, owner = resources.pools.claims, resources.network.slice_of_channel
    (holder,), (position,), (lengths,) = *division, division.lengths(len(claims))
    channels, members = resources.channels(pool), resources.members(pool)

    def may_hold(taker: int, channel: int) -> bool:
        return taker == OFF or resources.reslice or owner[channel] == taker

    def changed(chosen: list[int], holders: Sequence[int], positions: Sequence[int]) -> Division:
        tried = division.rows([0])
        tried.holder[0, chosen], tried.position[0, chosen] = holders, positions
        return tried

    for channel in generator.permutation(channels):
        giver = holder[channel]
        if giver == OFF or position[channel] == lengths[giver] - 1 >= claims["least"][giver]:
            for taker in (*members[lengths[members] < claims["most"][members]], OFF):
                if taker != giver and may_hold(taker, channel):
                    yield changed([channel], [taker], [OFF if taker == OFF else lengths[taker]])
    for first, second in generator.permutation(list(combinations(channels, 2))):
        is_valid = may_hold(holder[first], second) and may_hold(holder[second], first)
        if is_valid and max(holder[first], holder[second]) != OFF:
            yield changed([second, first], holder[[first, second]], position[[first, second]])
