"""The flow counts that a group of slices can hold, and a policy's rates in each of them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import reduce

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import MethodError
from analytic.network.network import Network

# Solving a chain of this size takes over 2 GB.
MAX_STATES = 10_000_000
_CHUNK_ENTRIES = 400_000


@dataclass(frozen=True)
class CountRule:
    """A policy as the solvers see it. `Policy` describes `separable` and `ignores_waiting`.

    `allocate` maps flow counts (states, slices) to active channels (states, channels).
    """

    allocate: Callable[[IntArray], BoolArray]
    separable: bool = False
    ignores_waiting: bool = False


@dataclass(frozen=True, eq=False)
class StateSpace:
    """All flow counts of some slices, each below its entry in `shape`, numbered in C order."""

    network: Network
    slices: IntArray
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def strides(self) -> IntArray:
        return np.array([math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))])

    def flows(self, numbers: IntArray) -> IntArray:
        """The whole network's flow counts in these states. Other slices are empty."""
        flows = np.zeros((len(numbers), self.network.num_slices), np.int64)
        if self.shape:
            flows[:, self.slices] = np.transpose(np.unravel_index(numbers, self.shape))
        return flows

    def chunks(self) -> Iterator[tuple[slice, IntArray]]:
        """Runs of state numbers, with their `flows`."""
        step = max(1, _CHUNK_ENTRIES // self.network.num_channels)
        for start in range(0, self.size, step):
            end = min(start + step, self.size)
            yield slice(start, end), self.flows(np.arange(start, end))

    def without_waiting(self) -> "StateSpace":
        """The states in which no flow lacks a channel."""
        tops = np.minimum(self.shape, self.network.channel_count[self.slices] + 1)
        return StateSpace(self.network, self.slices, tuple(tops.tolist()))

    def rows_without_waiting(self) -> IntArray:
        """For each state, the number of min(flows, channels) in `without_waiting()`."""
        small = self.without_waiting()
        axes = zip(self.shape, small.shape, small.strides, strict=True)
        terms = [np.arange(size).clip(max=top - 1) * stride for size, top, stride in axes]
        return self.sum_over_slices(terms)

    def sum_over_slices(self, terms: list[np.ndarray]) -> np.ndarray:
        """In each state, the sum of one term per slice, each looked up by that slice's count."""
        by_count = (term[:size] for term, size in zip(terms, self.shape, strict=True))
        return reduce(np.add.outer, by_count, np.zeros(1, terms[0].dtype)).ravel()

    def by_count(self, axis: int, values: FloatArray) -> FloatArray:
        """The sum of the values by state, for each count of one slice."""
        before, after = math.prod(self.shape[:axis]), math.prod(self.shape[axis + 1 :])
        if before > after:
            return (np.ones(before) @ values.reshape(before, -1)).reshape(-1, after).sum(axis=1)
        return (values.reshape(-1, after) @ np.ones(after)).reshape(before, -1).sum(axis=0)

    def numbers(self, flows: IntArray) -> IntArray:
        """State numbers for the whole network's flow counts. Higher counts take the top row."""
        return np.ravel_multi_index(tuple(flows[:, self.slices].T), self.shape, mode="clip")

    @property
    def channels(self) -> IntArray:
        return np.flatnonzero(np.isin(self.network.slice_of_channel, self.slices))

    def rates(self, rates_at: Callable[[IntArray], FloatArray]) -> FloatArray:
        """M_s(n), shape (slices of this space, states), given those of the whole network."""
        rates = np.empty((len(self.slices), self.size))
        for numbers, flows in self.chunks():
            rates[:, numbers] = rates_at(flows)[:, self.slices].T
        return rates

    def service_rates(self, rule: CountRule) -> FloatArray:
        distinct = self.without_waiting() if rule.ignores_waiting else self
        rates = distinct.rates(lambda flows: self.network.service_rates(rule.allocate(flows)))
        return self.with_waiting(rates)

    def with_waiting(self, columns: FloatArray) -> FloatArray:
        """Spread a table with a column per state of `without_waiting()` over all states."""
        if columns.shape[1] == self.size:
            return columns
        return columns.take(self.rows_without_waiting(), axis=1)


def state_spaces(
    network: Network, separable: bool = True, unloaded: bool = False
) -> list[StateSpace]:
    """One space per interacting group, or a single one for a policy that couples the groups.

    Slices with no traffic stay empty, so they are left out unless `unloaded` is set.
    """
    groups = network.groups if separable else [np.arange(network.num_slices)]
    return spaces_of(network, groups, unloaded)


def spaces_of(
    network: Network, groups: Sequence[IntArray], unloaded: bool = False
) -> list[StateSpace]:
    is_kept, sizes = (network.arrival_rate > 0) | unloaded, network.max_flows + 1
    kept = (group[is_kept[group]] for group in groups if is_kept[group].any())
    return [StateSpace(network, slices, tuple(sizes[slices].tolist())) for slices in kept]


def total_states(network: Network, separable: bool = True) -> int:
    return sum(space.size for space in state_spaces(network, separable))


def solvable_spaces(
    network: Network, separable: bool = True, instead: str = 'the method "simulation"'
) -> list[StateSpace]:
    """`state_spaces`, or a `MethodError` if one is too large to hold."""
    advice = f"Use {instead} instead."
    if not separable and len(network.groups) > 1:
        advice += " A policy that sets separable = True is solved group by group."
    return checked_spaces(state_spaces(network, separable), advice)


def checked_spaces(spaces: list[StateSpace], advice: str) -> list[StateSpace]:
    for space in spaces:
        if space.size > MAX_STATES:
            raise MethodError(
                f"{space.network.scenario.name}: the chain of {len(space.slices)} coupled slices "
                f"has {count_in_words(space.size)} states, and at most {MAX_STATES:,} can be "
                f"solved. {advice}"
            )
    return spaces


def count_in_words(count: int) -> str:
    return f"{count:,}" if count < 10**15 else f"{Decimal(count):.2e}"


def product_over_slices(factors: Sequence[FloatArray]) -> FloatArray:
    """In each state, in C order, the product of one factor per slice."""
    return reduce(lambda tail, head: np.outer(head, tail).ravel(), reversed(factors), np.ones(1))
