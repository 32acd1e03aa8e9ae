"""Reference chains: the relative values that let a reward credit an allocation at once.

With h the relative values of a chain that has service rates M^ref and cost J^ref, any policy has

    J^ref - J = time average of sum_s (h(n) - h(n - e_s)) (M_s - M_s^ref).
"""

import warnings
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import ResultWarning
from analytic.event.greedy import lookup_table_rule
from analytic.network.network import Network
from analytic.queueing.chain import Chain
from analytic.queueing.single_queue import zero_interference
from analytic.queueing.state_space import StateSpace, solvable_spaces


class Part(NamedTuple):
    """An independent part of a reference chain: a slice, or an interacting group.

    Attributes:
        slices: Its slices.
        strides: How far a flow of each of those slices moves the part's state number.
        values: h by state number.
        offsets: The reward rate at zero service, by state number.
        savings: The part's share of J^ref, less its cost rate, by state number.
    """

    slices: IntArray
    strides: IntArray
    values: FloatArray
    offsets: FloatArray
    savings: FloatArray


def zero_interference_reference(network: Network) -> list[Part]:
    """Each slice alone. The reward rate averages to 1 - J."""
    tables = zero_interference(network)
    offsets = -tables.flow_value * tables.service_rate
    return _per_slice(network, tables.flow_value.cumsum(axis=1), offsets)


def cost_reference(network: Network) -> list[Part]:
    """No shaping: the reward rate is 1 - c(n)."""
    cost = zero_interference(network).cost
    return _per_slice(network, np.zeros_like(cost), 1 / network.num_slices - cost)


def lookup_table_reference(network: Network) -> list[Part]:
    """The LT's chain, solved exactly. The reward rate averages to J^LT - J."""
    parts = []
    for space in solvable_spaces(network, instead='the reward "isolation"'):
        chain = Chain(space, space.service_rates(lookup_table_rule(network.rate_model)))
        stationary, cost = chain.stationary(), state_costs(space)
        values = chain.relative_values(stationary.value, cost, separate_values(space))
        if not (stationary.converged and values.converged):
            message = f"{network.scenario.name}: the LT's relative values did not converge."
            warnings.warn(message, ResultWarning, stacklevel=2)
        offsets = np.zeros(space.size)
        for stride, service in zip(space.strides, chain.service, strict=True):
            offsets[stride:] -= (values.value[stride:] - values.value[:-stride]) * service[stride:]
        savings = stationary.value @ cost - cost
        parts.append(Part(space.slices, space.strides, values.value, offsets, savings))
    return parts


def state_costs(space: StateSpace) -> FloatArray:
    """c(n): the part of the isolation cost that the space's slices bear, in each state."""
    return space.sum_over_slices(list(zero_interference(space.network).cost[space.slices]))


def separate_values(space: StateSpace) -> FloatArray:
    """The relative values of zero interference, in each state."""
    flow_value = zero_interference(space.network).flow_value
    return space.sum_over_slices(list(flow_value[space.slices].cumsum(axis=1)))


def _per_slice(network: Network, values: FloatArray, offsets: FloatArray) -> list[Part]:
    slices = np.arange(network.num_slices)[:, None]
    savings = 1 / network.num_slices - zero_interference(network).cost
    return list(map(Part, slices, np.ones_like(slices), values, offsets, savings))
