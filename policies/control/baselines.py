"""Controllers that need no learning."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import combinations, islice, permutations, product

import numpy as np

from analytic import InputError, Network
from analytic.control.divisions import OFF, Division
from analytic.control.max_weight import heaviest_division
from analytic.control.resources import ResourcePools
from analytic.core.arrays import FloatArray, IntArray
from analytic.periodic import exact
from analytic.periodic.resources import Resources
from analytic.queueing.single_queue import zero_interference
from policies.event.baselines import Allocator, MaxWeight, Optimal
from policies.periodic.baselines import BestFixed, Fixed, Optimum, Rule, task_of
from policies.periodic.tuning import Judge, Solved, Tuning, confirmed, kept, least_spectrum
from policies.policy import Controller, Policy, checked_scores, idles, stand_in
from ranslice_gym.control.task import ControlTask
from ranslice_gym.periodic.task import PeriodicTask
from ranslice_gym.sim.options import Options
from ranslice_gym.sim.setup import Setup
from ranslice_gym.sim.snapshot import Snapshot

# In periods: enough to smooth single flows away, and few enough to follow a load.
_PROPORTIONAL_MEMORY = 8
# Up to here, "max-weight" decides all states in the time of a few dozen single ones.
_MOST_TABULATED_STATES = 1_000

_lookahead_decisions = lru_cache(maxsize=4)(exact.lookahead_table)


class _Periodically(Controller):
    """An event-task policy asked once a period. Each slice lists its choice, then its others."""

    def __init__(self, asked: Policy) -> None:
        self._asked, self.name, self.reads_only_counts = asked, asked.name, asked.reads_only_counts

    def prepare(self, network: Network, idle: bool, seed: int) -> None:
        self._asked.prepare(network, idles(self._asked, False), seed)

    def act(self, snapshot: Snapshot) -> FloatArray:
        plain = replace(snapshot, task=None, idle=idles(self._asked, False))
        resources = task_of(snapshot, self, "control").resources(snapshot.network)
        return resources.own_channel_scores(checked_scores(self._asked, plain))


class Static(Fixed):
    """The scenario's own division, in the order listed."""

    name, home_task = "static", "control"


class Proportional(Rule[ResourcePools]):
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
        return resources.divide_by_shares(np.hstack(rows))


class _PeriodicMaxWeight(Rule[ResourcePools]):
    """The division with the highest `isolation` reward rate at the decision."""

    name, home_task = "max-weight", "control"

    def decide(self, resources: ResourcePools, snapshot: Snapshot) -> Division:
        sizes = (snapshot.network.max_flows + 1).tolist()
        if math.prod(sizes) > _MOST_TABULATED_STATES:
            return _heaviest(resources, snapshot.flows)
        numbers = np.ravel_multi_index(tuple(snapshot.flows.T), sizes)
        return _heaviest_by_state(resources).rows(numbers)


def _heaviest(resources: ResourcePools, flows: IntArray) -> Division:
    network, flows = resources.network, np.ascontiguousarray(flows, np.int64)
    weights = zero_interference(network).flow_value[np.arange(network.num_slices), flows]
    return heaviest_division(resources, flows, weights)


@lru_cache(maxsize=4)
def _heaviest_by_state(resources: ResourcePools) -> Division:
    return _heaviest(resources, np.array(list(np.ndindex(*resources.network.max_flows + 1))))


class PeriodicOptimal(Optimum):
    home_task = "control"


class Lookahead(Optimum):
    """The division with the least expected cost over the coming period."""

    name, home_task = "lookahead", "control"

    def decision_by_state(self, resources: Resources, period_s: float) -> Division:
        return _lookahead_decisions(resources, period_s)


@stand_in.register
def _controller_for(task: ControlTask, policy: Policy, network: Network) -> Policy:
    for kind, counterpart in (MaxWeight, _PeriodicMaxWeight), (Optimal, PeriodicOptimal):
        if isinstance(policy, kind):
            return counterpart().for_task(network, task)
    return _Periodically(policy)


class BestStatic(BestFixed[ResourcePools]):
    home_task = "control"

    def _search(self, tuning: Tuning[ResourcePools]) -> Division:
        return _best_static(tuning)


class BestOrder(Allocator):
    """The event task's "best-static": each slice takes its channels in one fixed order.

    That is a division in which no channel is lent, and none is off unless the call lets flows wait.
    """

    name, separable, ignores_waiting = "best-static", True, True

    def __init__(self, setup: Setup | None = None, reward: str | None = None) -> None:
        self._setup, self._reward = setup or Setup(None), reward
        self._setting: tuple[Network, bool] | None = None

    def tuned_for(self, options: Options, reward: object) -> Allocator:
        if callable(reward):
            raise InputError('In the event task, "best-static" is not tuned for a reward function.')
        # Each of that task's named rewards is the isolation cost in the long run.
        return BestOrder(options, "cost" if reward else None)

    def for_task(self, network: Network, task: PeriodicTask) -> Policy:
        return BestStatic() if isinstance(task, ControlTask) else super().for_task(network, task)

    def allocate(self, snapshot: Snapshot) -> FloatArray:
        if self._setting != (setting := (snapshot.network, snapshot.idle)):
            self._scores, self._setting = self._tuned(*setting), setting
        return self._scores.repeat(len(snapshot.flows), axis=0)

    def _tuned(self, network: Network, idle: bool) -> FloatArray:
        names = [slice_.name for slice_ in network.scenario.slices]
        owned = dict(zip(names, network.channel_count.tolist(), strict=True))
        task = ControlTask(reslice=False, min_channels=1 if idle else owned, max_channels=owned)
        options = task.options_type(task, self._setup.flow_model, self._setup.traffic)
        resources = task.resources(task.applied_to(network))
        decision = BestStatic(options, self._reward).decision(resources)
        assert isinstance(decision, Division)
        return resources.scores(decision)


@kept(Division)
def _best_static(tuning: Tuning[ResourcePools]) -> Division:
    resources = tuning.resources
    start = resources.own_decision()
    if not len(exact.joint_space(resources).slices) and tuning.schedule is None:
        return start
    if tuning.is_solved and exact.can_enumerate(resources):
        return exact.best_static_decision(resources, start)
    if tuning.max_violations:
        return least_spectrum(
            tuning,
            _best_static(replace(tuning, max_violations=None)),
            partial(_best_amounts, resources),
            partial(_polished, resources),
        )
    judge = tuning.judge()
    dealt = _best_lengths(resources, judge, start.lengths(resources.network.num_slices))
    if tuning.is_quickly_solved:
        judge = Solved(resources)
    best = _polished(resources, judge, start, dealt)
    if tuning.is_solved:
        return best
    # Now that each slice has channels that suit it, a change of their number tells more.
    return confirmed(tuning, [best, _best_amounts(resources, tuning.judge(), best)])


def _best_lengths(resources: ResourcePools, judge: Judge, lengths: IntArray) -> Division:
    """Move a channel between two slices in all cells at once, and keep it where the cell gains."""
    claims, pools = resources.pools.claims, range(len(resources.cell_names))
    members = [resources.members(pool) for pool in pools]
    costs, is_gaining = judge(resources.deal(lengths)), True
    reserve = judge.trials_left / 3
    while is_gaining:
        is_gaining = False
        for giver, taker in permutations(range(max(map(len, members))), 2):
            tried = lengths.copy()
            for slices in members:
                if max(giver, taker) < len(slices):
                    source, target = slices[giver], slices[taker]
                    has_spare = tried[0, source] > claims["least"][source]
                    if has_spare and tried[0, target] < claims["most"][target]:
                        tried[0, [source, target]] += [-1, 1]
            if judge.trials_left <= reserve or (tried == lengths).all():
                continue
            gains = (judge(resources.deal(tried)) < costs)[resources.pool_of_slice]
            if (gains & (tried != lengths)).any():
                lengths, is_gaining = np.where(gains, tried, lengths), True
                costs = judge(resources.deal(lengths))
    return resources.deal(lengths)


def _best_amounts(resources: ResourcePools, judge: Judge, best: Division) -> Division:
    """Switch a channel off or on, or hand it over, in all cells at once or in those that gain."""
    pools, is_gaining = range(len(resources.cell_names)), True
    ranks = range(max(len(resources.members(pool)) for pool in pools))
    pool_of_channel = resources.pool_of_slice[resources.network.slice_of_channel]
    moves = [*product(ranks, [OFF]), *product([OFF], ranks), *permutations(ranks, 2)]
    while is_gaining:
        is_gaining = False
        for giver, taker in moves:
            if judge.trials_left <= 0:
                return best
            everywhere = best.rows([0])
            for pool in pools:
                _hand_over(resources, everywhere, pool, giver, taker)
            gains = (judge(everywhere) < judge(best))[pool_of_channel]
            somewhere = Division(*np.where(gains, everywhere, best))
            better = min(best, everywhere, somewhere, key=lambda division: judge(division).sum())
            best, is_gaining = better, is_gaining or better is not best
    return best


def _hand_over(
    resources: ResourcePools, division: Division, pool: int, giver: int, taker: int
) -> None:
    """The giver's last channel, if the limits allow. Each is a slice's rank there, or `OFF`."""
    claims, members = resources.pools.claims, resources.members(pool)
    if max(giver, taker) >= len(members):
        return
    (holder,), (position,), (lengths,) = *division, division.lengths(len(claims))
    giver, taker = (OFF if rank == OFF else members[rank] for rank in (giver, taker))
    channels = resources.channels(pool)[holder[resources.channels(pool)] == giver]
    if giver != OFF:
        has_spare = lengths[giver] > claims["least"][giver]
        channels = channels[(position[channels] == lengths[giver] - 1) & has_spare]
    if taker != OFF:
        may_hold = resources.reslice | (resources.network.slice_of_channel[channels] == taker)
        channels = channels[may_hold & (lengths[taker] < claims["most"][taker])]
    holder[channels[:1]], position[channels[:1]] = taker, OFF if taker == OFF else lengths[taker]


def _polished(resources: ResourcePools, judge: Judge, *starts: Division) -> Division:
    """Make any one change that helps the whole network, until none does or the budget is spent."""
    least, best = min(((judge(start).sum(), start) for start in starts), key=lambda pair: pair[0])
    generator, settled, pool = np.random.default_rng(0), 0, 0
    while settled < len(resources.cell_names):
        settled, pool = settled + 1, (pool + 1) % len(resources.cell_names)
        share = max(judge.trials_left // len(resources.cell_names), 1)
        changes = _changes(resources, best, pool, generator)
        for tried in islice(changes, int(share)):
            if judge.trials_left <= 0:
                return best
            if (cost := judge(tried).sum()) < least - 1e-9 * abs(least):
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
