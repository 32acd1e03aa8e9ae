"""One queue on its own, and the yardstick built on it: each slice at zero interference."""

import heapq
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, IntArray, Records
from analytic.network.network import Network


def stationary_occupancy(arrival_rate: float, service_rate: FloatArray) -> FloatArray:
    """Probability of 0..K flows, from pi(n) mu(n) = pi(n - 1) lambda.

    Args:
        service_rate: mu(n) for n = 0..K. The first is not read. A zero means that the queue never
            falls below that count again.
    """
    occupancy = np.zeros(len(service_rate))
    if arrival_rate == 0:
        occupancy[0] = 1
        return occupancy
    stalled = np.flatnonzero(service_rate[1:] <= 0)
    floor = stalled[-1] + 1 if len(stalled) else 0
    log_weight = np.append(0.0, np.cumsum(np.log(arrival_rate) - np.log(service_rate[floor + 1 :])))
    occupancy[floor:] = np.exp(log_weight - log_weight.max())
    return occupancy / occupancy.sum()


def balanced_occupancy(
    arrival_rate: float, mass: FloatArray, completions: FloatArray
) -> FloatArray:
    """The distribution that a coupled queue's mean service rate at each count implies.

    At the chain's solution this equals `mass`. It keeps tiny blocking probabilities accurate.

    Args:
        mass: The probability of each count.
        completions: That probability times the mean service rate at the count.
    """
    if not (mass > 1e-280).all():
        return mass / mass.sum()
    return stationary_occupancy(arrival_rate, completions / mass)


def value_steps(arrival_rate: float, service_rate: FloatArray, excess: FloatArray) -> FloatArray:
    """d(n) = h(n) - h(n - 1), with d(0) = 0, where excess(n) + lambda d(n + 1) = mu(n) d(n).

    Args:
        service_rate: mu(n) for n = 0..K, positive from n = 1.
        excess: The cost rate in each state less its long-run mean.
    """
    top = len(service_rate) - 1
    steps = np.zeros(top + 2)
    if arrival_rate == 0:
        return steps[:-1]
    # Each recursion is stable only while it runs towards the likeliest count.
    peak = int(np.argmax(stationary_occupancy(arrival_rate, service_rate)))
    for flows in range(peak):
        steps[flows + 1] = (service_rate[flows] * steps[flows] - excess[flows]) / arrival_rate
    for flows in range(top, peak, -1):
        steps[flows] = (excess[flows] + arrival_rate * steps[flows + 1]) / service_rate[flows]
    return steps[:-1]


class ZeroInterference(NamedTuple):
    """Tables by slice and flow count, shape (slices, max K + 1), zero past a slice's own K.

    Attributes:
        service_rate: M^ZI_s(n).
        occupancy: The stationary probability of n flows.
        cost: c_s(n) = (n / N^ZI + ([n = K] - P^ZI) / (1 - P^ZI)) / slices. Its time average,
            summed over slices, is the isolation cost J. A slice with no traffic counts as isolated.
        flow_value: h_s(n) - h_s(n - 1): the cost that completing one flow saves.
    """

    service_rate: FloatArray
    occupancy: FloatArray
    cost: FloatArray
    flow_value: FloatArray


def slice_cost(
    flows: FloatArray | IntArray,
    admitted: FloatArray,
    ideal_flows: FloatArray,
    ideal_admitted: FloatArray,
) -> FloatArray:
    """The flows held, plus the share lost of those admitted, both against zero interference."""
    return flows / ideal_flows + (ideal_admitted - admitted) / ideal_admitted


@lru_cache(maxsize=64)
def zero_interference(network: Network) -> ZeroInterference:
    tables = ZeroInterference(*np.zeros((4, network.num_slices, network.max_flows.max() + 1)))
    flow_rate = network.clear_rate_mbps / network.flow_size_mbit
    for index, arrival_rate in enumerate(network.arrival_rate):
        flows = np.arange(network.max_flows[index] + 1)
        service_rate = np.minimum(flows, network.channel_count[index]) * flow_rate[index]
        occupancy = stationary_occupancy(arrival_rate, service_rate)
        cost: FloatArray = np.ones(len(flows))
        if arrival_rate > 0:
            has_room = (flows < flows[-1]).astype(float)
            cost = slice_cost(flows, has_room, occupancy @ flows, occupancy[:-1].sum())
        flow_value = value_steps(arrival_rate, service_rate, cost - 1)
        rows = service_rate, occupancy, cost / network.num_slices, flow_value / network.num_slices
        for table, row in zip(tables, rows, strict=True):
            table[index, flows] = row
    return tables


@lru_cache(maxsize=64)
def blocking_cost(network: Network) -> FloatArray:
    """What each slice adds to the isolation cost per second in which it admits no flow."""
    occupancy = zero_interference(network).occupancy
    has_room = np.arange(occupancy.shape[1]) < network.max_flows[:, None]
    return (network.arrival_rate > 0) / (occupancy * has_room).sum(axis=1) / network.num_slices


def replayed_alone(network: Network, arrivals: Sequence[Records]) -> FloatArray:
    """The flow-seconds and the admitted flows of each slice's recorded arrivals, in two rows."""
    totals = np.zeros((2, network.num_slices))
    for index, recorded in enumerate(arrivals):
        flow_s, admitted, vacant_at_s = 0.0, 0, [0.0] * network.channel_count[index]
        ends_s: list[float] = []
        services_s = recorded["value"] / network.clear_rate_mbps[index]
        for time_s, service_s in zip(recorded["time_s"].tolist(), services_s.tolist(), strict=True):
            while ends_s and ends_s[0] <= time_s:
                heapq.heappop(ends_s)
            if len(ends_s) < network.max_flows[index]:
                end_s = max(time_s, vacant_at_s[0]) + service_s
                heapq.heapreplace(vacant_at_s, end_s)
                heapq.heappush(ends_s, end_s)
                flow_s, admitted = flow_s + end_s - time_s, admitted + 1
        totals[:, index] = flow_s, admitted
    return totals
