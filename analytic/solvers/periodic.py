"""The exact long-run state under a controller that reads only flow counts, once a period."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import MethodError
from analytic.markov.chain import Chain
from analytic.markov.state_space import StateSpace, checked_spaces, count_in_words, spaces_of
from analytic.markov.uniformisation import UniformisedChain, jumps_needed
from analytic.metrics.occupancy import Occupancy, SolvedGroup, solved_occupancy
from analytic.resources import Resources

MAX_STATES = 8_000
# In updates of one slice in one state: about a minute's work.
MAX_WORK = 1e11


def joint_space(resources: Resources) -> StateSpace:
    """The counts of all slices that have traffic. Cells and overlaps both couple them."""
    network = resources.network
    slices = np.flatnonzero(network.arrival_rate > 0)
    return StateSpace(network, slices, tuple((network.max_flows[slices] + 1).tolist()))


def work_per_start(resources: Resources, period_s: float) -> float:
    """The updates that it takes to follow one distribution through a period, at most."""
    network, space = resources.network, joint_space(resources)
    if space.size > 10**9:
        return np.inf
    events = period_s * (network.arrival_rate + resources.fastest_rates)[space.slices].sum()
    updates = jumps_needed(events) + resources.work_per_rate
    return float(space.size * max(len(space.slices), 1) * updates)


def check_solvable(resources: Resources, period_s: float, instead: str) -> None:
    name, states = resources.network.scenario.name, joint_space(resources).size
    if states > MAX_STATES:
        raise MethodError(
            f"{name}: its flow counts make {count_in_words(states)} states, and a controller "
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
    """The flow counts from one decision to the next, given each state's decision."""

    def __init__(self, resources: Resources, period_s: float, table: Any) -> None:
        self._resources, self._period_s, self._table = resources, period_s, table
        self._space = joint_space(resources)
        self._flows = all_flows(self._space)

    def solve(self, cost: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The distribution at decisions, and the relative values h of the mean `cost` per period.

        They solve pi P = pi and h + J = c + P h, with one factorisation of I - P + 1 e_0.
        """
        matrix, mean_cost = np.eye(self._space.size), np.empty(self._space.size)
        for states, _, period in self._by_decision():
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
        resources, (extra_width, held) = self._resources, np.zeros((2, network.num_slices))
        moves_at_decisions = resources.moves_at_decisions(self._table, flows)
        for states, decision, period in self._by_decision():
            start = np.zeros((1, space.size))
            start[0, states] = at_decisions[states]
            (at_end,), (on_average,) = period.follow(start)
            over_time += on_average
            serving += on_average @ np.minimum(flows, resources.most_served(decision))
            extra_width += resources.extra_width(decision, flows, on_average)
            held += on_average.sum() * resources.held(decision)
            moves += at_end @ moves_at_decisions(decision) / self._period_s
            moves += resources.moves_per_second(decision, flows, on_average)
        by_count = over_time.reshape(space.shape)
        axes = range(by_count.ndim)
        marginals = [by_count.sum(tuple(a for a in axes if a != axis)) for axis in axes]
        found = solved_occupancy("exact", network, [SolvedGroup(space.slices, marginals)])
        return replace(
            found,
            serving=serving[None],
            reassignments=np.array([moves]),
            extra_width=extra_width[None],
            held=held[None],
        )

    def _by_decision(self) -> Iterator[tuple[IntArray, Any, UniformisedChain]]:
        _, kinds = np.unique(np.hstack(self._table), axis=0, return_inverse=True)
        for kind in range(kinds.max() + 1):
            states = np.flatnonzero(kinds == kind)
            decision = self._table.rows(states[:1])
            rates = self._resources.service_rates(decision, self._flows)[:, self._space.slices]
            yield states, decision, UniformisedChain(self._space, rates.T.copy(), self._period_s)


def solve_periodic(
    resources: Resources, period_s: float, rule: Callable[[IntArray], Any]
) -> Occupancy:
    """Raises `MethodError` at once, if the chain is too large."""
    check_solvable(resources, period_s, 'the method "simulation"')
    space = joint_space(resources)
    table = rule(all_flows(space))
    if not len(space.slices):
        return solve_static(resources, table)
    return PeriodicChain(resources, period_s, table).occupancy()


def solve_static(resources: Resources, decision: Any) -> Occupancy:
    """A decision that never changes leaves a chain of its own, whatever the period is."""
    network, groups = resources.network, []
    extra_width, moves = np.zeros(network.num_slices), 0.0
    for space in static_spaces(resources, decision):
        chain = Chain(space, chain_rates(resources, space, decision))
        probability, residual, converged = chain.stationary()
        groups.append(SolvedGroup(space.slices, chain.marginals(probability), converged, residual))
        for rows, flows in space.chunks():
            extra_width += resources.extra_width(decision, flows, probability[rows])
            moves += resources.moves_per_second(decision, flows, probability[rows])
    found = solved_occupancy("exact", network, groups)
    counts = np.arange(found.distribution.shape[-1])
    busy = np.minimum(counts, resources.most_served(decision)[:, None])
    return replace(
        found,
        serving=(found.distribution * busy).sum(axis=-1),
        reassignments=np.array([moves]),
        extra_width=extra_width[None],
        held=resources.held(decision)[None],
    )


def static_spaces(resources: Resources, decision: Any) -> list[StateSpace]:
    """Raises `MethodError` if one is too large."""
    spaces = spaces_of(resources.network, resources.groups(decision))
    return checked_spaces(spaces, 'Use the method "simulation" instead.')


def chain_rates(resources: Resources, space: StateSpace, decision: Any) -> FloatArray:
    """The rates in every state under one decision, shape (slices of the space, states)."""
    rates = np.empty((len(space.slices), space.size))
    for rows, flows in space.chunks():
        rates[:, rows] = resources.service_rates(decision, flows)[:, space.slices].T
    return rates
