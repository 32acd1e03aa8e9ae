"""The exact long-run state under a policy that reads only flow counts."""

from dataclasses import replace

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.jit import inlined, kernel
from analytic.event.table import TablePart, look_up, tabulate
from analytic.network.network import Network
from analytic.network.radio.rate_kernels import channel_rate_mbps
from analytic.network.radio.rate_model import RateModel
from analytic.queueing.chain import Chain, rate_type
from analytic.queueing.occupancy import Occupancy, SolvedGroup, solved_occupancy
from analytic.queueing.state_space import CountRule, StateSpace, solvable_spaces


def solve_exact(network: Network, rule: CountRule, idle: bool = False) -> Occupancy:
    """Solve the chain of each interacting group.

    Args:
        idle: Whether the rule may leave a flow waiting beside a vacant channel.

    Raises:
        MethodError: At once, if a chain is too large.
    """
    groups, serving, reassignments = [], np.zeros(network.num_slices), np.zeros(1)
    for space in solvable_spaces(network, rule.separable):
        table = tabulate(space.without_waiting() if rule.ignores_waiting else space, rule)
        chain = Chain(space, space.with_waiting(_service_rates(table).astype(rate_type(space))))
        probability, residual, converged = chain.stationary()
        groups.append(SolvedGroup(space.slices, chain.marginals(probability), converged, residual))
        del chain
        rows = space.rows_without_waiting() if rule.ignores_waiting else np.arange(space.size)
        reassignments += _reassignments_per_second(space, table, rows, probability)
        if idle:
            mass = np.bincount(rows, probability)
            use = [mass @ column for column in table.active.T]
            serving += np.bincount(network.slice_of_channel[space.channels], use, len(serving))
    occupancy = replace(solved_occupancy("exact", network, groups), reassignments=reassignments)
    return replace(occupancy, serving=serving[None]) if idle else occupancy


def _service_rates(table: TablePart) -> FloatArray:
    network = table.space.network
    return table.space.rates(
        lambda flows: network.service_rates(look_up([table], flows, network.num_channels))
    )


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
