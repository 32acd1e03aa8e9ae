"""The exact long-run state under a controller that reads only flow counts, once a period."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import MethodError
from analytic.divisions.pools import OFF, Division, ResourcePools
from analytic.divisions.service import chain_rates, service_rates
from analytic.markov.chain import Chain
from analytic.markov.state_space import StateSpace, count_in_words, solvable_spaces
from analytic.markov.uniformisation import UniformisedChain, jumps_needed
from analytic.metrics.occupancy import Occupancy, SolvedGroup, solved_occupancy
from analytic.network import Network, channel_width_mhz

MAX_STATES = 8_000
# In updates of one slice in one state: about a minute's work.
MAX_WORK = 1e11

DivisionRule = Callable[[IntArray], Division]


def joint_space(resources: ResourcePools) -> StateSpace:
    """The counts of all slices that have traffic. Pools and overlaps both couple them."""
    network = resources.network
    slices = np.flatnonzero(network.arrival_rate > 0)
    return StateSpace(network, slices, tuple((network.max_flows[slices] + 1).tolist()))


def work_per_start(resources: ResourcePools, period_s: float) -> float:
    """The updates that it takes to follow one distribution through a period, at most."""
    network, space = resources.network, joint_space(resources)
    if space.size > 10**9:
        return np.inf
    busiest = np.minimum(network.max_flows, resources.pools.claims["most"])
    finishing = busiest * network.clear_rate_mbps / network.flow_size_mbit
    events = period_s * (network.arrival_rate + finishing)[space.slices].sum()
    return float(space.size * max(len(space.slices), 1) * jumps_needed(events))


def check_solvable(resources: ResourcePools, period_s: float, instead: str) -> None:
    name, states = resources.network.scenario.name, joint_space(resources).size
    if states > MAX_STATES:
        raise MethodError(
            f"{name}: its flow counts make {count_in_words(states)} states, and the control task "
            f"can be solved for at most {MAX_STATES:,}. Use {instead} instead."
        )
    if states * work_per_start(resources, period_s) > MAX_WORK:
        raise MethodError(
            f"{name}: a period of {period_s:g} s holds too many events to solve for "
            f"{states:,} states. Shorten it, or use {instead} instead."
        )


def all_flows(space: StateSpace) -> IntArray:
    """The whole network's flow counts in each state."""
    if not len(space.slices):
        return np.zeros((1, space.network.num_slices), np.int64)
    return np.concatenate([flows for _, flows in space.chunks()])


class PeriodicChain:
    """The flow counts from one decision to the next, given each state's division."""

    def __init__(self, resources: ResourcePools, period_s: float, table: Division) -> None:
        self._resources, self._period_s, self._table = resources, period_s, table
        self._space = joint_space(resources)
        self._flows = all_flows(self._space)

    def solve(self, cost: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The distribution at decisions, and the relative values h of the mean `cost` per period.

        They solve pi P = pi and h + J = c + P h, with one factorisation of I - P + 1 e_0.
        """
        matrix, mean_cost = np.eye(self._space.size), np.empty(self._space.size)
        for states, _, period in self._by_division():
            at_end, on_average = period.follow(matrix[states])
            matrix[states] -= at_end
            mean_cost[states] = on_average @ cost
        matrix[:, 0] += 1
        factors = scipy.linalg.lu_factor(matrix.T, overwrite_a=True, check_finite=False)
        probability = scipy.linalg.lu_solve(factors, np.eye(1, len(cost))[0]).clip(0)
        return probability / probability.sum(), scipy.linalg.lu_solve(factors, mean_cost, trans=1)

    def occupancy(self) -> Occupancy:
        space, flows, network = self._space, self._flows, self._space.network
        at_decisions = self.solve(np.zeros(space.size))[0]
        over_time, serving, moves = np.zeros(space.size), np.zeros(network.num_slices), 0.0
        next_active, extra_width = self._table.active(flows), np.zeros(network.num_slices)
        for states, division, period in self._by_division():
            start = np.zeros((1, space.size))
            start[0, states] = at_decisions[states]
            (at_end,), (on_average,) = period.follow(start)
            over_time += on_average
            serving += on_average @ np.minimum(flows, division.lengths(network.num_slices))
            active = division.active(flows)
            extra_width += _extra_width(network, division, on_average @ active)
            is_kept = next_active & (self._table.holder == division.holder)
            moves += at_end @ (active & ~is_kept).sum(axis=1) / self._period_s
            moves += on_average @ _moves_per_second(self._resources, division, flows)
        by_count = over_time.reshape(space.shape)
        axes = range(by_count.ndim)
        marginals = [by_count.sum(tuple(a for a in axes if a != axis)) for axis in axes]
        found = solved_occupancy("exact", network, [SolvedGroup(space.slices, marginals)])
        return replace(
            found,
            serving=serving[None],
            reassignments=np.array([moves]),
            extra_width=extra_width[None],
        )

    def _by_division(self) -> Iterator[tuple[IntArray, Division, UniformisedChain]]:
        _, kinds = np.unique(np.hstack(self._table), axis=0, return_inverse=True)
        for kind in range(kinds.max() + 1):
            states = np.flatnonzero(kinds == kind)
            division = self._table.rows(states[:1])
            rates = service_rates(self._resources, division, self._flows)[:, self._space.slices]
            yield states, division, UniformisedChain(self._space, rates.T.copy(), self._period_s)


def solve_periodic(resources: ResourcePools, period_s: float, rule: DivisionRule) -> Occupancy:
    """Raises `MethodError` at once, if the chain is too large."""
    check_solvable(resources, period_s, 'the method "simulation"')
    space = joint_space(resources)
    table = rule(all_flows(space))
    if not len(space.slices):
        return solve_static(resources, table)
    return PeriodicChain(resources, period_s, table).occupancy()


def solve_static(resources: ResourcePools, division: Division) -> Occupancy:
    """A division that never changes leaves a chain of its own, whatever the period is."""
    network, groups = resources.network, []
    lengths, moves = division.lengths(network.num_slices)[0], 0.0
    for space in static_spaces(resources, division):
        chain = Chain(space, chain_rates(resources, space, division))
        probability, residual, converged = chain.stationary()
        groups.append(SolvedGroup(space.slices, chain.marginals(probability), converged, residual))
        for rows, flows in space.chunks():
            moves += float(probability[rows] @ _moves_per_second(resources, division, flows))
    found = solved_occupancy("exact", network, groups)
    busy = np.minimum(np.arange(found.distribution.shape[-1]), lengths[:, None])
    serving = (found.distribution * busy).sum(axis=-1)
    is_used = np.arange(found.distribution.shape[-1]) > division.position[0, :, None]
    use = (found.distribution[0, division.holder[0]] * is_used).sum(axis=1)
    extra_width = _extra_width(network, division, use)[None]
    return replace(found, serving=serving, reassignments=np.array([moves]), extra_width=extra_width)


def _extra_width(network: Network, division: Division, use: FloatArray) -> FloatArray:
    """`Occupancy.extra_width` under one division, from each channel's share of time in use."""
    widths_mhz, listed = channel_width_mhz(network), division.holder[0] != OFF
    holder, owner = division.holder[0, listed], network.slice_of_channel[listed]
    extra = use[listed] * (widths_mhz[owner] / widths_mhz[holder] - 1)
    return np.bincount(holder, extra, network.num_slices).astype(float)


def static_spaces(resources: ResourcePools, division: Division) -> list[StateSpace]:
    """The network's own groups stay apart only while no channel is lent."""
    holder, owner = division.holder[0], resources.network.slice_of_channel
    return solvable_spaces(resources.network, bool(((holder == OFF) | (holder == owner)).all()))


def _moves_per_second(resources: ResourcePools, division: Division, flows: IntArray) -> FloatArray:
    """When a flow ends and none waits, the last one in the list moves up to its channel."""
    rates = service_rates(resources, division, flows, without_last=True)
    return (rates * (flows <= division.lengths(flows.shape[1]))).sum(axis=1)
