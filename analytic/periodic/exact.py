"""The exact long-run state under a controller that reads only flow counts, once a period.

Events are taken to come at one constant rate, some of them with no effect. Their number in a
period is then Poisson, and the chain makes that many jumps.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
from scipy.special import pdtr, pdtrc

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import MethodError
from analytic.core.jit import inner_vectorised, kernel, vectorised
from analytic.periodic.resources import Resources
from analytic.queueing.chain import Chain
from analytic.queueing.occupancy import Occupancy, SolvedGroup, solved_occupancy
from analytic.queueing.state_space import StateSpace, checked_spaces, count_in_words, spaces_of


def jumps_needed(events: float) -> int:
    """More than this, at a mean of `events`, has a probability below 1e-10."""
    return int(events + 7 * events**0.5 + 8)


class UniformisedChain:
    """The chain under fixed service rates, of shape (slices of the space, states).

    Attributes:
        uniformisation_rate: The constant rate of events, per second.
    """

    def __init__(self, space: StateSpace, service: FloatArray, period_s: float) -> None:
        self._strides = space.strides
        up = np.empty_like(service)
        for axis, (size, stride) in enumerate(zip(space.shape, self._strides, strict=True)):
            by_count = up[axis].reshape(-1, size, stride)
            by_count[:], by_count[:, -1] = space.network.arrival_rate[space.slices[axis]], 0
        outflow = (up + service).sum(axis=0)
        self.uniformisation_rate = 1.02 * outflow.max()
        self._jump = (
            1 - outflow / self.uniformisation_rate,
            up / self.uniformisation_rate,
            service / self.uniformisation_rate,
        )
        events = self.uniformisation_rate * period_s
        jumps = np.arange(jumps_needed(events))
        self._at_end = np.diff(pdtr(jumps, events), prepend=0)
        self._on_average = pdtrc(jumps, events) / events

    def values(self, cost: FloatArray, final: FloatArray) -> FloatArray:
        """From each state: the period's mean `cost`, plus the expected `final` at its end."""
        values, spare = np.zeros((2, len(cost)))
        weights = self._on_average, self._at_end
        _horner(self._strides, *self._jump, *weights, cost, final, values, spare)
        return values

    def follow(self, starts: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The distributions at the period's end, and over it, from each row of `starts`."""
        at_end, on_average = np.zeros((2, *starts.shape))
        weights, scratch = (self._at_end, self._on_average), np.empty((2, starts.shape[1]))
        _follow(self._strides, *self._jump, *weights, starts, at_end, on_average, scratch)
        return at_end, on_average

    def exceeds(self, cost: FloatArray, values: FloatArray, limit: float, jumps: int) -> bool:
        """Whether value iteration from `values` proves the long-run cost to be above `limit`."""
        scratch = np.stack([values * self.uniformisation_rate, values])
        return _exceeds(self._strides, *self._jump, cost, scratch, limit, jumps)


@inner_vectorised
def _expect(
    strides: IntArray,
    stay: FloatArray,
    up: FloatArray,
    down: FloatArray,
    values: FloatArray,
    out: FloatArray,
) -> None:
    """The expected value after one jump, from each state."""
    for state in range(len(out)):
        out[state] = stay[state] * values[state]
    for axis, stride in enumerate(strides):
        _add_products(out[:-stride], up[axis], values[stride:])
        _add_products(out[stride:], down[axis, stride:], values)


@inner_vectorised
def _add_products(out: FloatArray, left: FloatArray, right: FloatArray) -> None:
    for index in range(len(out)):
        out[index] += left[index] * right[index]


@vectorised
def _horner(
    strides: IntArray,
    stay: FloatArray,
    up: FloatArray,
    down: FloatArray,
    on_average: FloatArray,
    at_end: FloatArray,
    cost: FloatArray,
    final: FloatArray,
    values: FloatArray,
    spare: FloatArray,
) -> None:
    for jumps in range(len(at_end) - 1, -1, -1):
        _expect(strides, stay, up, down, values, spare)
        for state in range(len(values)):
            added = on_average[jumps] * cost[state] + at_end[jumps] * final[state]
            values[state] = spare[state] + added


@vectorised
def _follow(
    strides: IntArray,
    stay: FloatArray,
    up: FloatArray,
    down: FloatArray,
    end_weights: FloatArray,
    mean_weights: FloatArray,
    starts: FloatArray,
    at_end: FloatArray,
    on_average: FloatArray,
    scratch: FloatArray,
) -> None:
    for row in range(len(starts)):
        now, later, end, mean = scratch[0], scratch[1], at_end[row], on_average[row]
        for state in range(len(now)):
            now[state] = starts[row, state]
        for jumps in range(len(end_weights)):
            for state in range(len(now)):
                end[state] += end_weights[jumps] * now[state]
                mean[state] += mean_weights[jumps] * now[state]
                later[state] = stay[state] * now[state]
            for axis, stride in enumerate(strides):
                _add_products(later[stride:], up[axis], now)
                _add_products(later[:-stride], down[axis, stride:], now[stride:])
            now, later = later, now


@kernel
def _exceeds(
    strides: IntArray,
    stay: FloatArray,
    up: FloatArray,
    down: FloatArray,
    cost: FloatArray,
    scratch: FloatArray,
    limit: float,
    jumps: int,
) -> bool:
    values, expected = scratch[0], scratch[1]
    for _ in range(jumps):
        _expect(strides, stay, up, down, values, expected)
        below = 0
        for state in range(len(values)):
            below += cost[state] + expected[state] - values[state] <= limit
            values[state] = cost[state] + expected[state]
        if not below:
            return True
    return False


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
