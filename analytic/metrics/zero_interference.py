"""The yardstick: every slice as an M/M/Q/K queue, and the isolation cost that is built on it."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray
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
