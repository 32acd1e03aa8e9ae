"""The event task's allocators that need no learning: rules, tables, searches and the optimum."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from analytic import InputError, MethodError, Network
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import check_seed
from analytic.core.files import cached_arrays
from analytic.core.jit import kernel
from analytic.event import allocators
from analytic.event.exact import Optimum, allocations_to_try, find_optimum, solve_exact
from analytic.event.local_search import Running, improve_locally, new_running, repair
from analytic.event.scores import scores_for
from analytic.event.table import TablePart, look_up, read_table
from analytic.network.radio.rate_kernels import channel_rates_mbps
from analytic.queueing.kpis import kpi_samples
from analytic.queueing.single_queue import zero_interference
from analytic.queueing.state_space import StateSpace, count_in_words, solvable_spaces, total_states
from policies.jobs import over_spare_cores
from policies.policy import Policy
from policies.toolkit.base import warn_if_unproven
from ranslice_gym.sim.snapshot import Snapshot

# With fewer channels, comparing with the last counts takes as long as deciding.
_FEWEST_CHANNELS = 50
# The allocations of one state that "max-weight" and "exhaustive" try one by one, at most.
_MAX_ENUMERATED, _MAX_EXHAUSTIVE = 40_000, 1_000_000
# States times channels, at a byte each.
_MAX_REMEMBERED_ENTRIES = 100_000_000
# The running rates of "local-search" drift with rounding, and miss changes in the background.
_CALLS_BETWEEN_REFRESHES = 64
# Raise it when a change to the model or the solver outdates cached optima.
_SOLUTION_VERSION = 1
# A round of policy iteration over this many allocations takes a second or two.
_QUICK_ALLOCATIONS, _QUICK_STATES = 25_000_000, 20_000
_WORTH_CACHING_ALLOCATIONS, _MOST_CACHED = 1_000_000, 500


class Allocator(Policy):
    """It can also step another task's environment, as it is scored there."""

    @abstractmethod
    def allocate(self, snapshot: Snapshot) -> FloatArray:
        """`act`, in the event task."""

    def act(self, snapshot: Snapshot) -> FloatArray:
        if snapshot.task:
            return self.for_task(snapshot.network, snapshot.task).act(snapshot)
        return self.allocate(snapshot)


class _LastAnswers:
    """Each row's last counts and answer. The results are the rule's own, whatever came before."""

    _setting: tuple[object, ...] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {}

    def ask(
        self, network: Network, flows: IntArray, rule: Callable[[IntArray], BoolArray], key: object
    ) -> BoolArray:
        """`key` stands for all else that the rule depends on."""
        if network.num_channels < _FEWEST_CHANNELS:
            return rule(flows)
        if self._setting != (setting := (network, flows.shape, key)):
            self._flows, self._active = np.array(flows, np.int64), rule(flows)
            self._setting, group = setting, _independent_groups(network)
            self._groups = group, group[network.slice_of_channel], np.zeros(group.max() + 1, bool)
            return self._active
        asked, self._setting = np.array(flows, np.int64), None
        _set_apart(asked, self._flows, self._active, *self._groups)
        self._active |= rule(asked)
        self._setting = setting
        return self._active


@kernel
def _set_apart(
    flows: IntArray,
    last: IntArray,
    active: BoolArray,
    group: IntArray,
    channel_group: IntArray,
    is_stale: BoolArray,
) -> None:
    """A group that has changed is emptied in `active`, and any other in `flows`."""
    for row in range(len(flows)):
        is_stale[:] = False
        for index in range(len(group)):
            if flows[row, index] != last[row, index]:
                is_stale[group[index]], last[row, index] = True, flows[row, index]
        for index in range(len(group)):
            flows[row, index] *= is_stale[np.uint32(group[index])]
        for channel in range(len(channel_group)):
            active[row, channel] &= not is_stale[np.uint32(channel_group[channel])]


def _independent_groups(network: Network) -> IntArray:
    """Background interference can join groups that no pair of neighbours does."""
    rate_model = network.rate_model
    group = rate_model.slices["group"].astype(np.int64)
    heard = group[network.slice_of_channel][rate_model.background["channel"]]
    spans = np.unique(rate_model.channels[["first_background", "end_background"]]).tolist()
    are_apart = all(len(set(heard[first:end])) <= 1 for first, end in spans)
    return group if are_apart else np.zeros_like(group)


class Random(Allocator):
    """A flow takes a uniformly drawn vacant channel and keeps it until it ends."""

    name = "random"
    separable = True
    reads_only_counts = False
    idle = False

    def __init__(self, seed: int = 0) -> None:
        # The traffic is drawn from the bare seed; this stream must not repeat it.
        self._generator = np.random.default_rng([seed, 1])

    def prepare(self, network: Network, idle: bool, seed: int) -> None:
        self._generator = Random(seed)._generator

    def allocate(self, snapshot: Snapshot) -> FloatArray:
        draws = self._generator.random(snapshot.occupied.shape, dtype=np.float32)
        return np.maximum(draws, snapshot.occupied)


class LookupTable(Allocator):
    """The paper's greedy lookup table. The seed fixes how ties between slices fall."""

    name = "lt"
    separable = True
    ignores_waiting = True
    idle = False

    def __init__(self, seed: int = 0) -> None:
        check_seed(seed)
        self.seed, self._last = seed, _LastAnswers()

    def allocate(self, snapshot: Snapshot) -> FloatArray:
        network = snapshot.network
        rule = partial(allocators.lookup_table, network.rate_model, seed=self.seed)
        busy = np.minimum(snapshot.flows, network.channel_count)
        return scores_for(self._last.ask(network, busy, rule, self.seed))


class LeastInterfered(Allocator):
    """A flow takes the vacant channel that is fastest now, and keeps it until it ends.

    This is the fair baseline for agents that place flows, since it never reassigns either.
    """

    name = "least-interfered"
    reads_only_counts = False
    idle = False

    def allocate(self, snapshot: Snapshot) -> FloatArray:
        network, occupied = snapshot.network, snapshot.occupied
        channels = np.arange(network.num_channels)
        rates_mbps = channel_rates_mbps(network.rate_model, channels, occupied)
        share_of_clear = rates_mbps / network.clear_rate_mbps[network.slice_of_channel]
        return np.maximum(share_of_clear / 2, occupied).astype(np.float32)


class TablePolicy(Allocator):
    """A table of allocations by flow counts, from a file.

    It idles if some row uses fewer channels than its flows could.
    """

    def __init__(self, path: Path, network: Network) -> None:
        self.name = str(path)
        self._parts = parts = read_table(path, network)
        listed = sorted(index for part in parts for index in part.space.slices.tolist())
        if listed != list(range(network.num_slices)):
            raise InputError(f"{path}: it does not list every slice exactly once.")
        groups = network.rate_model.slices["group"]
        self.separable = all(len(set(groups[part.space.slices])) == 1 for part in parts)
        self.ignores_waiting = all(p.space.shape == p.space.without_waiting().shape for p in parts)
        self.idle = False
        for space, active in parts:
            _check_counts(path, network, space)
            firsts = np.searchsorted(network.slice_of_channel[space.channels], space.slices)
            for numbers, flows in space.chunks():
                used = np.add.reduceat(active[numbers], firsts, 1, int)
                spare = np.minimum(flows, network.channel_count)[:, space.slices] - used
                if (spare < 0).any():
                    row, column = np.argwhere(spare < 0)[0]
                    raise InputError(
                        f"{path}: the row for the counts {flows[row, space.slices].tolist()} gives "
                        f'slice "{network.scenario.slices[space.slices[column]].name}" more '
                        "channels than it has flows."
                    )
                self.idle |= bool(spare.any())

    def allocate(self, snapshot: Snapshot) -> FloatArray:
        return scores_for(look_up(self._parts, snapshot.flows, snapshot.network.num_channels))


def _check_counts(path: Path, network: Network, space: StateSpace) -> None:
    """A table that stops short of a slice's channels was cut, or made for a smaller buffer."""
    needed = np.minimum(network.max_flows, network.channel_count)
    for index, size in zip(space.slices, space.shape, strict=True):
        if size <= needed[index]:
            raise InputError(
                f'{path}: its rows for slice "{network.scenario.slices[index].name}" end at '
                f"{size - 1} flows, and they must reach {needed[index]}."
            )


class _Search(Allocator):
    """Maximises a weighted sum of service rates. It remembers its answers where they fit."""

    separable = True
    _most_enumerated: int

    def __init__(self) -> None:
        self._setting: tuple[Network, bool] | None = None
        self._last = _LastAnswers()

    @abstractmethod
    def _weights(self, network: Network, flows: IntArray) -> FloatArray:
        """The weight of each slice's service rate, shape (states, slices)."""

    def allocate(self, snapshot: Snapshot) -> FloatArray:
        network, flows = snapshot.network, np.asarray(snapshot.flows, np.int64)
        if self._setting != (network, snapshot.idle):
            self.prepare(network, snapshot.idle, seed=0)
            self._set_up(network, snapshot.idle)
        if not len(self._known):
            rule = partial(self._search, network, idle=snapshot.idle)
            return scores_for(self._last.ask(network, flows, rule, snapshot.idle))
        numbers = np.ravel_multi_index(tuple(flows.T), tuple(network.max_flows + 1))
        new = ~self._known[numbers]
        if new.any():
            self._answers[numbers[new]] = self._search(network, flows[new], snapshot.idle)
            self._known[numbers] = True
        return scores_for(self._answers[numbers])

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_setting": None, "_known": None, "_answers": None}

    def _set_up(self, network: Network, idle: bool) -> None:
        sizes = [allocators.most_allocations(network, group, idle) for group in network.groups]
        self._enumerates = [size <= self._most_enumerated for size in sizes]
        states = math.prod((network.max_flows + 1).tolist())
        remembered = states if states * network.num_channels <= _MAX_REMEMBERED_ENTRIES else 0
        self._known = np.zeros(remembered, bool)
        self._answers = np.zeros((remembered, network.num_channels), bool)
        self._setting = network, idle

    def _search(self, network: Network, flows: IntArray, idle: bool) -> BoolArray:
        active = np.empty((len(flows), network.num_channels), bool)
        weights = np.ascontiguousarray(self._weights(network, flows))

        def decide(rows: slice) -> None:
            active[rows] = allocators.lookup_table(network.rate_model, flows[rows])
            for group, enumerates in zip(network.groups, self._enumerates, strict=True):
                search = allocators.enumerate_best if enumerates else improve_locally
                search(network.rate_model, group, flows[rows], weights[rows], idle, active[rows])

        over_spare_cores(decide, *active.shape)
        return active


class MaxWeight(_Search):
    """The allocation with the largest `isolation` reward rate.

    It enumerates where no state has over 40,000 allocations, and else searches from the LT's.
    """

    name = "max-weight"
    _most_enumerated = _MAX_ENUMERATED

    def _weights(self, network: Network, flows: IntArray) -> FloatArray:
        return zero_interference(network).flow_value[np.arange(network.num_slices), flows]


class Exhaustive(_Search):
    """The allocation with the largest total capacity: the paper's benchmark."""

    name = "exhaustive"
    ignores_waiting = True
    _most_enumerated = _MAX_EXHAUSTIVE

    def prepare(self, network: Network, idle: bool, seed: int) -> None:
        most = max(allocators.most_allocations(network, group, idle) for group in network.groups)
        if most > _MAX_EXHAUSTIVE:
            raise MethodError(
                f'{network.scenario.name}: policy "exhaustive" would try {count_in_words(most)} '
                f'allocations in one state, and the limit is {_MAX_EXHAUSTIVE:,}. Use "max-weight".'
            )

    def _weights(self, network: Network, flows: IntArray) -> FloatArray:
        return np.broadcast_to(network.flow_size_mbit, flows.shape).copy()


class LocalSearch(Allocator):
    """The moves of "max-weight", from the channels that are on, and only around what changed."""

    name, reads_only_counts = "local-search", False
    _network: Network | None = None
    _running: Running

    def prepare(self, network: Network, idle: bool, seed: int) -> None:
        self._network = None

    def allocate(self, snapshot: Snapshot) -> FloatArray:
        network, occupied = snapshot.network, np.ascontiguousarray(snapshot.occupied, bool)
        flows = np.ascontiguousarray(snapshot.flows, np.int64)
        if self._network is not network or len(self._running.flows) != len(flows):
            self._network, self._calls = network, 0
            self._running = new_running(network, len(flows))
        refreshes, self._calls = self._calls % _CALLS_BETWEEN_REFRESHES == 0, self._calls + 1
        state = flows, occupied, zero_interference(network).flow_value, bool(snapshot.idle)
        repair(network.rate_model, *state, self._running, refreshes)
        return scores_for(self._running.active)


class _Solution(NamedTuple):
    optimum: Optimum
    lt_cost: float


class Optimal(Allocator):
    """The least long-run isolation cost, by policy iteration at each load that it meets."""

    name = "optimal"
    separable = True
    _setting: tuple[Network, bool] | None = None

    def prepare(self, network: Network, idle: bool, seed: int) -> None:
        allocations_to_try(network, idle)

    def solution(self, network: Network, idle: bool) -> _Solution:
        if self._setting != (network, idle):
            self._solution = solved(network, idle, is_asked_for=True)
            self._setting = network, idle
        return self._solution

    def allocate(self, snapshot: Snapshot) -> FloatArray:
        parts = self.solution(snapshot.network, snapshot.idle).optimum.table
        return scores_for(look_up(parts, snapshot.flows, snapshot.network.num_channels))


# By name, each made from a seed.
BASELINES: dict[str, Callable[[int], Policy]] = {
    "random": Random,
    "lt": LookupTable,
    "exhaustive": lambda seed: Exhaustive(),
    "max-weight": lambda seed: MaxWeight(),
    "local-search": lambda seed: LocalSearch(),
    "optimal": lambda seed: Optimal(),
    "least-interfered": lambda seed: LeastInterfered(),
}


def solved(network: Network, idle: bool, is_asked_for: bool = False) -> _Solution:
    """Raises `MethodError` if it is out of reach, or not asked for and neither quick nor cached."""
    allocations = allocations_to_try(network, idle)
    is_quick = allocations <= _QUICK_ALLOCATIONS and total_states(network) <= _QUICK_STATES

    def arrays() -> list[np.ndarray]:
        if not (is_asked_for or is_quick):
            raise MethodError("the optimum is not at hand.")
        table, *costs = find_optimum(network, idle)
        under_lt = solve_exact(network, allocators.lookup_table_rule(network.rate_model))
        costs.append(kpi_samples(network, under_lt).isolation_cost[0])
        return [np.array(costs), *(np.packbits(part.active, axis=1) for part in table)]

    key = network.scenario.to_mapping() | {"name": "", "idle": idle, "v": _SOLUTION_VERSION}
    is_costly = allocations >= _WORTH_CACHING_ALLOCATIONS
    costs, *bits = cached_arrays("optimal", key, arrays, _MOST_CACHED) if is_costly else arrays()
    parts = [
        TablePart(space, np.unpackbits(packed, axis=1, count=len(space.channels)).view(bool))
        for space, packed in zip(solvable_spaces(network), bits, strict=True)
    ]
    cost, lower_bound, lt_cost = costs.tolist()
    warn_if_unproven(network, optimum := Optimum(parts, cost, lower_bound))
    return _Solution(optimum, lt_cost)
