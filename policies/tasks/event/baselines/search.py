"""Policies that search each state for its best allocation."""

import math
from abc import abstractmethod
from functools import partial

import numpy as np

from analytic.allocation.enumeration import enumerate_best, most_allocations
from analytic.allocation.greedy import lookup_table
from analytic.allocation.local_search import improve_locally
from analytic.allocation.scores import scores_for
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import MethodError
from analytic.markov.state_space import count_in_words
from analytic.metrics.zero_interference import zero_interference
from analytic.network import Network
from policies.tasks.event.baselines.allocator import Allocator
from policies.tasks.event.baselines.memory import LastAnswers
from policies.threads import over_spare_cores
from ranslice_gym.sim.snapshot import Snapshot

MAX_ENUMERATED = 40_000
MAX_EXHAUSTIVE = 1_000_000
_MAX_REMEMBERED_ENTRIES = 100_000_000


class _Search(Allocator):
    """Maximises a weighted sum of service rates. It remembers its answers where they fit."""

    separable = True
    _most_enumerated: int

    def __init__(self) -> None:
        self._setting: tuple[Network, bool] | None = None
        self._last = LastAnswers()

    @abstractmethod
    def _weights(self, network: Network, flows: IntArray) -> FloatArray:
        """The weight of each slice's service rate, shape (states, slices)."""

    def allocate(self, snapshot: Snapshot) -> FloatArray:
        network, flows = snapshot.network, np.asarray(snapshot.flows, np.int64)
        if self._setting != (network, snapshot.idle):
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
        sizes = [most_allocations(network, group, idle) for group in network.groups]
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
            active[rows] = lookup_table(network.rate_model, flows[rows])
            for group, enumerates in zip(network.groups, self._enumerates, strict=True):
                search = enumerate_best if enumerates else improve_locally
                search(network.rate_model, group, flows[rows], weights[rows], idle, active[rows])

        over_spare_cores(decide, *active.shape)
        return active


class MaxWeight(_Search):
    """The allocation with the largest `isolation` reward rate.

    It enumerates where no state has over 40,000 allocations, and else searches from the LT's.
    """

    name = "max-weight"
    _most_enumerated = MAX_ENUMERATED

    def _weights(self, network: Network, flows: IntArray) -> FloatArray:
        return zero_interference(network).flow_value[np.arange(network.num_slices), flows]


class Exhaustive(_Search):
    """The allocation with the largest total capacity: the paper's benchmark."""

    name = "exhaustive"
    ignores_waiting = True
    _most_enumerated = MAX_EXHAUSTIVE

    def prepare(self, network: Network, idle: bool, seed: int) -> None:
        most = max(most_allocations(network, group, idle) for group in network.groups)
        if most > MAX_EXHAUSTIVE:
            raise MethodError(
                f'{network.scenario.name}: policy "exhaustive" would try {count_in_words(most)} '
                f'allocations in one state, and the limit is {MAX_EXHAUSTIVE:,}. Use "max-weight".'
            )

    def _set_up(self, network: Network, idle: bool) -> None:
        self.prepare(network, idle, seed=0)
        super()._set_up(network, idle)

    def _weights(self, network: Network, flows: IntArray) -> FloatArray:
        return np.broadcast_to(network.flow_size_mbit, flows.shape).copy()
