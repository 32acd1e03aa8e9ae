"""Policies that read only flow counts, solved: their scores, relative values, and the optimum.

With h the relative values of a chain that has service rates M^ref and cost J^ref, any policy has

    J^ref - J = time average of sum_s (h(n) - h(n - e_s)) (M_s - M_s^ref).

For any function h of the state, no policy costs less than the minimum, over states and
allocations, of c + Q h: the long-run mean of Q h is zero whatever the policy does. With h the
relative values of the optimal policy, that bound meets its cost.
"""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import MethodError, ResultWarning
from analytic.core.jit import inlined, kernel
from analytic.event import allocators
from analytic.event.table import TablePart, look_up, tabulate
from analytic.network.network import Network
from analytic.network.radio.rate_kernels import channel_rate_mbps
from analytic.network.radio.rate_model import RateModel
from analytic.queueing.chain import Chain, can_factorise, rate_type
from analytic.queueing.occupancy import Occupancy, SolvedGroup, solved_occupancy
from analytic.queueing.single_queue import zero_interference
from analytic.queueing.state_space import CountRule, StateSpace, count_in_words, solvable_spaces

_MAX_ALLOCATIONS = 2 * 10**9
# A cost within this share of the bound counts as optimal. It is well above the solver's error.
CERTIFIED_GAP = 1e-4
MAX_ROUNDS = 20
_FIRST_STRICTNESS, _TIGHTENING, _MAX_STRICTNESS = 2.0**-8, 16, 1e4
_STATES_AT_A_TIME = 8_192
_Table = TypeVar("_Table")


def solve_exact(network: Network, rule: CountRule, idle: bool = False) -> Occupancy:
    """Solve the chain of each interacting group. Raises `MethodError` at once if one is too large.

    With `idle`, the rule may leave a flow waiting beside a vacant channel.
    """
    groups, serving, reassignments = [], np.zeros(network.num_slices), np.zeros(1)
    for space in solvable_spaces(network, rule.separable):
        table = tabulate(space.without_waiting() if rule.ignores_waiting else space, rule)
        by_table = CountRule(partial(look_up, [table], channels=network.num_channels))
        service: FloatArray = table.space.service_rates(by_table).astype(rate_type(space))
        chain = Chain(space, space.with_waiting(service))
        probability, residual, converged = chain.stationary()
        groups.append(SolvedGroup(space.slices, chain.marginals(probability), converged, residual))
        del chain, service
        rows = space.rows_without_waiting() if rule.ignores_waiting else np.arange(space.size)
        reassignments += _reassignments_per_second(space, table, rows, probability)
        if idle:
            mass = np.bincount(rows, probability)
            use = [mass @ column for column in table.active.T]
            serving += np.bincount(network.slice_of_channel[space.channels], use, len(serving))
    occupancy = replace(solved_occupancy("exact", network, groups), reassignments=reassignments)
    return replace(occupancy, serving=serving[None]) if idle else occupancy


def _reassignments_per_second(
    space: StateSpace, table: TablePart, rows: IntArray, probability: FloatArray
) -> float:
    """`rows` has the table's row for each state of the space, and `probability` weighs those."""
    network, active = space.network, np.ascontiguousarray(table.active)
    mass, total = np.bincount(rows, probability), 0.0
    for axis, (index, size) in enumerate(zip(space.slices, table.space.shape, strict=True)):
        # A slice's top row stands for that many flows or more. Only from just that many does a
        # completion lead to another row.
        by_count, at_edge = (-1, space.shape[axis], space.strides[axis]), mass
        if size < space.shape[axis]:
            unwaiting = (array.reshape(by_count)[:, :size].ravel() for array in (rows, probability))
            at_edge = np.bincount(*unwaiting)
        total += _slice_rate(
            network.rate_model,
            active,
            space.channels,
            np.flatnonzero(network.slice_of_channel[space.channels] == index),
            table.space.strides[axis],
            size,
            network.arrival_rate[index] * mass,
            at_edge / network.flow_size_mbit[index],
            np.zeros(network.num_channels, bool),
        )
    return total


@kernel
def _slice_rate(
    rate_model: RateModel,
    active: BoolArray,
    channels: IntArray,
    slice_columns: IntArray,
    stride: int,
    size: int,
    arrivals: FloatArray,
    mass_per_mbit: FloatArray,
    on: BoolArray,
) -> float:
    """The reassignments per second that follow one slice's arrivals and completions."""
    rate = 0.0
    for row in range(len(active)):
        count, now = row // stride % size, active[row]
        if count < size - 1:
            rate += arrivals[row] * _lost(now, active[row + stride])
        lost = _lost(now, active[row - stride]) if count else 0
        if lost:
            for column, channel in enumerate(channels):
                on[channel] = now[column]
            for column in slice_columns:
                # The channel whose flow has ended is vacant, so it is not taken from one.
                others = lost - (not active[row - stride, column])
                if now[column] and others:
                    mbps = channel_rate_mbps(rate_model, channels[column], on)
                    rate += mass_per_mbit[row] * mbps * others
    return rate


@inlined
def _lost(before: BoolArray, after: BoolArray) -> int:
    lost = 0
    for column in range(len(before)):
        lost += before[column] > after[column]
    return lost


class Part(NamedTuple):
    """An independent part of a reference chain: a slice, or an interacting group.

    Attributes:
        strides: How far a flow of each of its slices moves the part's state number.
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
        chain = Chain(space, space.service_rates(allocators.lookup_table_rule(network.rate_model)))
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


class Optimum(NamedTuple, Generic[_Table]):
    """The policy's table, its isolation cost, and the cost that no policy can go below."""

    table: _Table
    cost: float
    lower_bound: float

    @property
    def certified(self) -> bool:
        return self.cost - self.lower_bound <= CERTIFIED_GAP * self.cost


def allocations_to_try(network: Network, idle: bool) -> int:
    """The work of one round. Raises `MethodError` if the optimum is out of reach."""
    instead = 'the policy "max-weight"'
    total = 0
    for space in solvable_spaces(network, instead=instead):
        ways = [sum(allocators.allocation_counts(network, s, idle)) for s in space.slices]
        total += max(math.prod(ways), allocators.most_allocations(network, space.slices, idle))
    if total > _MAX_ALLOCATIONS:
        raise MethodError(
            f"{network.scenario.name}: each round towards the optimum would try "
            f"{count_in_words(total)} allocations, and the limit is {_MAX_ALLOCATIONS:,}. "
            f"Use {instead} instead."
        )
    return total


def find_optimum(network: Network, idle: bool) -> Optimum[list[TablePart]]:
    allocations_to_try(network, idle)
    unloaded = float((network.arrival_rate == 0).mean())
    groups = [_iterate(space, idle) for space in solvable_spaces(network)]
    cost = unloaded + sum(group.cost for group in groups)
    lower_bound = unloaded + sum(group.lower_bound for group in groups)
    return Optimum([group.table for group in groups], cost, lower_bound)


def _iterate(space: StateSpace, idle: bool) -> Optimum[TablePart]:
    cost, values, probability = state_costs(space), separate_values(space), None
    order = np.argsort(space.rows_without_waiting(), kind="stable")
    improve = partial(_improve, space, idle, cost, order)
    active, service, lower_bound = improve(values)
    # The first policies are soon replaced, so rough solutions do for them.
    strictness, previous_cost = 1.0 if can_factorise(space.shape) else _FIRST_STRICTNESS, np.inf
    for _ in range(MAX_ROUNDS):
        chain = Chain(space, service, strictness)
        probability, _, converged = chain.stationary(probability)
        values = chain.relative_values(probability, cost, values).value
        part, mean_cost = TablePart(space, active), float(probability @ cost)
        active, service, bound = improve(values)
        lower_bound = max(lower_bound, bound)
        is_close = mean_cost - lower_bound <= 0.5 * CERTIFIED_GAP * mean_cost
        if strictness >= 1 and converged and is_close:
            break
        # Once the cost stops falling, what keeps the bound low is the error in h.
        if strictness < 1:
            strictness *= _TIGHTENING
        elif mean_cost > previous_cost * (1 - 0.1 * CERTIFIED_GAP):
            strictness = min(10 * strictness, _MAX_STRICTNESS)
        previous_cost = mean_cost
    return Optimum(part, mean_cost, lower_bound)


def _improve(
    space: StateSpace, idle: bool, cost: FloatArray, order: IntArray, values: FloatArray
) -> tuple[BoolArray, FloatArray, float]:
    """The allocations that make h fall fastest, their service rates, and the bound that h gives.

    Args:
        order: The states. Those that differ only in their waiting flows stand together.
    """
    network, slices, channels = space.network, space.slices, space.channels
    table, bound = np.empty((space.size, len(channels)), bool), np.inf
    service: FloatArray = np.empty((len(slices), space.size), rate_type(space))
    for states in np.split(order, range(_STATES_AT_A_TIME, space.size, _STATES_AT_A_TIME)):
        flows = space.flows(states)
        # What a completion takes off h, and what the cost and the arrivals add per second.
        weights, rise, here = np.empty(flows.shape), cost[states], values[states]
        for index, stride in zip(slices[::-1], space.strides[::-1], strict=True):
            weights[:, index] = here - values[states - stride * (flows[:, index] > 0)]
            above = states + stride * (flows[:, index] < network.max_flows[index])
            rise += network.arrival_rate[index] * (values[above] - here)
        active = np.zeros((len(states), network.num_channels), bool)
        fall = allocators.enumerate_best(network.rate_model, slices, flows, weights, idle, active)
        bound = np.minimum(bound, (rise - fall).min())
        table[states] = active[:, channels]
        service[:, states] = network.service_rates(active)[:, slices].T
    return table, service, float(bound) if np.isfinite(bound) else -np.inf
