"""The yardstick: every slice as an M/M/Q/K queue, and the isolation cost that is built on it."""

import heapq
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, Records
from analytic.markov.birth_death import stationary_occupancy, value_steps
from analytic.network import Network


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


def slice_cost(flows: Any, admitted: Any, ideal_flows: Any, ideal_admitted: Any) -> FloatArray:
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
            has_room = 1.0 * (flows < flows[-1])
            cost = slice_cost(flows, has_room, occupancy @ flows, occupancy[:-1].sum())
        flow_value = value_steps(arrival_rate, service_rate, cost - 1)
        rows = service_rate, occupancy, cost / network.num_slices, flow_value / network.num_slices
        for table, row in zip(tables, rows, strict=True):
            table[index, flows] = row
    return tables


def replayed_alone(network: Network, arrivals: Sequence[Records]) -> FloatArray:
    """The flow-seconds and the admitted flows of each slice's recorded arrivals, in two rows."""
    totals = np.zeros((2, network.num_slices))
    for index, own in enumerate(arrivals):
        flow_s, admitted, vacant_at_s = 0.0, 0, [0.0] * network.channel_count[index]
        ends_s: list[float] = []
        services_s = own["value"] / network.clear_rate_mbps[index]
        for time_s, service_s in zip(own["time_s"].tolist(), services_s.tolist(), strict=True):
            while ends_s and ends_s[0] <= time_s:
                heapq.heappop(ends_s)
            if len(ends_s) < network.max_flows[index]:
                end_s = max(time_s, vacant_at_s[0]) + service_s
                heapq.heapreplace(vacant_at_s, end_s)
                heapq.heappush(ends_s, end_s)
                flow_s, admitted = flow_s + end_s - time_s, admitted + 1
        totals[:, index] = flow_s, admitted
    return totals
