"""The exact result of `random`, on the chain that also holds which channels are taken."""

import itertools
import math
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import sparse

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import MethodError
from analytic.event.allocators import allocation_counts
from analytic.network.network import Network
from analytic.network.radio.rate_kernels import channel_rates_mbps
from analytic.queueing.chain import Factorisation, can_factorise, find_distribution, matrix_sweep
from analytic.queueing.occupancy import Occupancy, SolvedGroup, solved_occupancy
from analytic.queueing.single_queue import balanced_occupancy, zero_interference
from analytic.queueing.state_space import count_in_words, product_over_slices, state_spaces

_MAX_STATES = 1_000_000


def random_state_counts(network: Network) -> list[int]:
    """The size of each interacting group's chain."""
    sizes = [sum(allocation_counts(network, index, False)) for index in range(network.num_slices)]
    return [math.prod(sizes[index] for index in space.slices) for space in state_spaces(network)]


def check_random_solvable(network: Network) -> None:
    largest = max(random_state_counts(network), default=0)
    if largest > _MAX_STATES:
        raise MethodError(
            f'{network.scenario.name}: under "random" the chain also holds which channels are '
            f"taken, which makes {count_in_words(largest)} states, and at most "
            f'{_MAX_STATES:,} can be solved. Use the method "simulation" instead.'
        )


def solve_random(network: Network) -> Occupancy:
    check_random_solvable(network)
    groups = [_solve_group(network, space.slices) for space in state_spaces(network)]
    return replace(solved_occupancy("exact", network, groups), reassignments=np.zeros(1))


class _SliceStates:
    """One slice's states, by rising flow count, and the moves between them.

    Attributes:
        taken: The channels in use, shape (states, the slice's channels).
        after_completion: The state that follows when each of those channels' flow ends.
        arrivals: The probability that an arrival leads from the column's state to the row's.
    """

    def __init__(self, channels: int, max_flows: int) -> None:
        states = [
            (flows, frozenset(taken))
            for flows in range(max_flows + 1)
            for taken in itertools.combinations(range(channels), min(flows, channels))
        ]
        number = {state: index for index, state in enumerate(states)}
        self.flows: IntArray = np.array([flows for flows, _ in states])
        self.taken: BoolArray = np.zeros((len(states), channels), bool)
        self.after_completion = np.zeros((len(states), channels), np.int64)
        arrivals = sparse.dok_array((len(states), len(states)))
        for index, (flows, taken) in enumerate(states):
            self.taken[index, list(taken)] = True
            for channel in taken:
                left = taken if flows > channels else taken - {channel}
                self.after_completion[index, channel] = number[flows - 1, left]
            grown = [taken | {channel} for channel in range(channels) if channel not in taken]
            if flows < max_flows:
                for following in grown or [taken]:
                    arrivals[number[flows + 1, following], index] = 1 / max(len(grown), 1)
        self.arrivals = arrivals.tocsr()


def _solve_group(network: Network, slices: IntArray) -> SolvedGroup:
    queues = [_SliceStates(network.channel_count[s], network.max_flows[s]) for s in slices]
    shape = tuple(len(queue.flows) for queue in queues)
    # Each slice, its states, and the one that it has in each state of the chain.
    axes = list(zip(slices, queues, np.indices(shape).reshape(len(shape), -1), strict=True))
    active, arrivals, starts = np.zeros((math.prod(shape), network.num_channels), bool), [], []
    for index, queue, states in axes:
        active[:, network.slice_of_channel == index] = queue.taken[states]
        arrivals.append(queue.arrivals * network.arrival_rate[index])
        alone = zero_interference(network).occupancy[index]
        starts.append(alone[queue.flows] / np.bincount(queue.flows)[queue.flows])
    inflow = reduce(lambda head, tail: sparse.kronsum(tail, head, format="csr"), arrivals)
    service = []
    for axis, (index, queue, states) in enumerate(axes):
        channels = np.flatnonzero(network.slice_of_channel == index)
        rates = channel_rates_mbps(network.rate_model, channels, active) * active[:, channels]
        rates /= network.flow_size_mbit[index]
        source, channel = np.nonzero(rates)
        step = queue.after_completion[states[source], channel] - states[source]
        target = source + step * math.prod(shape[axis + 1 :])
        inflow += sparse.csr_array((rates[source, channel], (target, source)), shape=inflow.shape)
        service.append(rates.sum(axis=1))
    outflow, start = inflow.sum(axis=0), product_over_slices(starts)

    def swept(probability: FloatArray) -> FloatArray:
        for _ in range(4):
            matrix_sweep(probability, inflow.indptr, inflow.indices, inflow.data, outflow)
        return probability

    if can_factorise(shape):
        solution = Factorisation(inflow.T - sparse.diags_array(outflow)).stationary(start)
    else:
        # A sweep moves a slow slice or a long queue little, so a small step proves less there.
        paces = network.arrival_rate[slices] + np.mean(service, axis=1)
        strictness = paces.max() / paces.min() * network.max_flows[slices].max()
        solution = find_distribution(swept, start, strictness)
    marginals = []
    for (index, queue, states), rate in zip(axes, service, strict=True):
        mass = np.bincount(queue.flows[states], solution.value).astype(float)
        completions = np.bincount(queue.flows[states], solution.value * rate).astype(float)
        marginals.append(balanced_occupancy(network.arrival_rate[index], mass, completions))
    return SolvedGroup(slices, marginals, solution.converged, solution.residual)
