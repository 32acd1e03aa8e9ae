"""Controllers that read only flow counts, solved: their scores, and the optimum.

Events are taken to come at one constant rate, some of them with no effect. Their number in a
period is then Poisson, and the chain makes that many jumps.

For any function h of the state, no controller costs less than the minimum, over states and
decisions, of the period's mean cost plus the expected rise of h. That proves the optimum.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.special import pdtr, pdtrc

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import MethodError
from analytic.core.jit import inner_vectorised, kernel, vectorised
from analytic.event.exact import CERTIFIED_GAP, MAX_ROUNDS, Optimum, separate_values, state_costs
from analytic.periodic.resources import Decision, Resources
from analytic.queueing.chain import Chain, add_products
from analytic.queueing.occupancy import Occupancy, SolvedGroup, solved_occupancy
from analytic.queueing.state_space import StateSpace, checked_spaces, count_in_words, spaces_of

# The transitions between decisions are a dense matrix, which takes 0.5 GB at this size.
MAX_STATES = 8_000
# In updates of one slice in one state: about a minute's work.
_MAX_WORK = 1e11
# For one round over all decisions: about ten seconds.
_MAX_DECISIONS, _MAX_ROUND_WORK = 50_000, 3e10
_MOST_ENUMERATED_STATES = 10_000_000
# Costs that differ by less differ only by rounding, and then the earlier decision wins.
_TIE = 1e-10
# Value iteration rules out most decisions within this many. The rest are solved.
_SCREENING_JUMPS = 500


class Jump(NamedTuple):
    """One event of a chain under fixed service rates.

    Attributes:
        rate: The constant rate of events, per second.
        stay: The probability that it has no effect, by state.
        up, down: That it adds a flow to a slice, or ends one, shape (slices, states).
    """

    rate: float
    strides: IntArray
    stay: FloatArray
    up: FloatArray
    down: FloatArray


def _uniformised(space: StateSpace, service: FloatArray) -> Jump:
    up, strides = np.empty_like(service), space.strides
    for axis, (size, stride) in enumerate(zip(space.shape, strides, strict=True)):
        by_count = up[axis].reshape(-1, size, stride)
        by_count[:], by_count[:, -1] = space.network.arrival_rate[space.slices[axis]], 0
    outflow = (up + service).sum(axis=0)
    # A chance to stay in every state keeps the chain aperiodic.
    rate = 1.02 * outflow.max()
    return Jump(rate, strides, 1 - outflow / rate, up / rate, service / rate)


def _distributions(jump: Jump, period_s: float, starts: FloatArray) -> FloatArray:
    """At the period's end, and over it, from each row of `starts`. Shape (2, starts, states)."""
    results, scratch = np.zeros((2, *starts.shape)), np.empty((2, starts.shape[1]))
    _follow(jump, _jump_weights(jump.rate * period_s), starts, results, scratch)
    return results


def _jumps_needed(events: float) -> int:
    """More than this, at a mean of `events`, has a probability below 1e-10."""
    return int(events + 7 * events**0.5 + 8)


def _jump_weights(events: float) -> FloatArray:
    """The chance of each number of jumps so far, in two rows: at a period's end, and over it."""
    jumps = np.arange(_jumps_needed(events))
    return np.array([np.diff(pdtr(jumps, events), prepend=0), pdtrc(jumps, events) / events])


@inner_vectorised
def _expect(jump: Jump, values: FloatArray, out: FloatArray) -> None:
    """The expected value after one jump, from each state."""
    for state in range(len(out)):
        out[state] = jump.stay[state] * values[state]
    for axis, stride in enumerate(jump.strides):
        add_products(out[:-stride], jump.up[axis], values[stride:])
        add_products(out[stride:], jump.down[axis, stride:], values)


@vectorised
def _horner(
    jump: Jump,
    weights: FloatArray,
    cost: FloatArray,
    final: FloatArray,
    values: FloatArray,
    spare: FloatArray,
) -> None:
    """`values`, from each state: the period's mean `cost`, and the expected `final` at its end."""
    at_end, on_average = weights[0], weights[1]
    for jumps in range(len(at_end) - 1, -1, -1):
        _expect(jump, values, spare)
        for state in range(len(values)):
            added = on_average[jumps] * cost[state] + at_end[jumps] * final[state]
            values[state] = spare[state] + added


@vectorised
def _follow(
    jump: Jump, weights: FloatArray, starts: FloatArray, results: FloatArray, scratch: FloatArray
) -> None:
    for row in range(len(starts)):
        now, later, end, mean = scratch[0], scratch[1], results[0, row], results[1, row]
        for state in range(len(now)):
            now[state] = starts[row, state]
        for jumps in range(weights.shape[1]):
            at_end, on_average = weights[0, jumps], weights[1, jumps]
            for state in range(len(now)):
                end[state] += at_end * now[state]
                mean[state] += on_average * now[state]
                later[state] = jump.stay[state] * now[state]
            for axis, stride in enumerate(jump.strides):
                add_products(later[stride:], jump.up[axis], now)
                add_products(later[:-stride], jump.down[axis, stride:], now[stride:])
            now, later = later, now


@kernel
def _costs_more(
    jump: Jump, cost: FloatArray, limit: float, values: FloatArray, expected: FloatArray
) -> bool:
    """Whether iterating `values`, which are per jump, proves the long-run cost above `limit`."""
    for _ in range(_SCREENING_JUMPS):
        _expect(jump, values, expected)
        below = 0
        for state in range(len(values)):
            below += cost[state] + expected[state] - values[state] <= limit
            values[state] = cost[state] + expected[state]
        if not below:
            return True
    return False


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
    updates = _jumps_needed(events) + resources.work_per_rate
    return float(space.size * max(len(space.slices), 1) * updates)


def check_solvable(resources: Resources, period_s: float, instead: str) -> None:
    name, states = resources.network.scenario.name, joint_space(resources).size
    if states > MAX_STATES:
        raise MethodError(
            f"{name}: its flow counts make {count_in_words(states)} states, and a controller "
            f"can be solved for at most {MAX_STATES:,}. Use {instead} instead."
        )
    if states * work_per_start(resources, period_s) > _MAX_WORK:
        raise MethodError(
            f"{name}: a period of {period_s:g} s holds too many events to solve for "
            f"{states:,} states. Shorten it, or use {instead} instead."
        )


def _every_service(resources: Resources[Decision], decisions: Decision) -> Iterator[FloatArray]:
    """Under each decision, the rates in the joint space, shape (its slices, states)."""
    space, (rows, _) = joint_space(resources), decisions
    flows = space.flows(np.arange(space.size))
    for number in range(len(rows)):
        rates = resources.service_rates(decisions.rows(slice(number, number + 1)), flows)
        yield rates[:, space.slices].T.copy()


def _by_decision(
    resources: Resources[Decision], table: Decision
) -> Iterator[tuple[IntArray, Decision, Jump]]:
    """Each distinct decision in a table with one for each state, and the states that take it."""
    rows, space = np.hstack(tuple(table)), joint_space(resources)
    _, firsts, kinds = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    distinct = table.rows(firsts)
    for kind, service in enumerate(_every_service(resources, distinct)):
        yield np.flatnonzero(kinds == kind), distinct.rows([kind]), _uniformised(space, service)


def _solve_table(
    resources: Resources[Decision], period_s: float, table: Decision, cost: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The distribution at decisions, and the relative values h of the mean `cost` per period.

    They solve pi P = pi and h + J = c + P h, with one factorisation of I - P + 1 e_0.
    """
    matrix, mean_cost = np.eye(len(cost)), np.empty(len(cost))
    for states, _, jump in _by_decision(resources, table):
        at_end, on_average = _distributions(jump, period_s, matrix[states])
        matrix[states] -= at_end
        mean_cost[states] = on_average @ cost
    matrix[:, 0] += 1
    factors = scipy.linalg.lu_factor(matrix.T, overwrite_a=True, check_finite=False)
    probability = scipy.linalg.lu_solve(factors, np.eye(1, len(cost))[0]).clip(0)
    return probability / probability.sum(), scipy.linalg.lu_solve(factors, mean_cost, trans=1)


def solve_periodic(
    resources: Resources[Decision], period_s: float, rule: Callable[[IntArray], Decision]
) -> Occupancy:
    """Raises `MethodError` at once, if the chain is too large."""
    check_solvable(resources, period_s, 'the method "simulation"')
    network, space = resources.network, joint_space(resources)
    flows = space.flows(np.arange(space.size))
    resources = resources.after(table := rule(flows))
    if not len(space.slices):
        return solve_static(resources, table)
    at_decisions = _solve_table(resources, period_s, table, np.zeros(space.size))[0]
    over_time, moves = np.zeros(space.size), np.zeros(1)
    serving, extra_width, held = np.zeros((3, 1, network.num_slices))
    moves_at_decisions = resources.moves_at_decisions(table, flows)
    for states, decision, jump in _by_decision(resources, table):
        start = np.zeros((1, space.size))
        start[0, states] = at_decisions[states]
        (at_end,), (on_average,) = _distributions(jump, period_s, start)
        over_time += on_average
        serving += on_average @ np.minimum(flows, resources.most_served(decision))
        extra_width += resources.extra_width(decision, flows, on_average)
        held += on_average.sum() * resources.held(decision)
        moves += at_end @ moves_at_decisions(decision) / period_s
        moves += resources.moves_per_second(decision, flows, on_average)
    marginals = [space.by_count(axis, over_time) for axis in range(len(space.shape))]
    solved = solved_occupancy("exact", network, [SolvedGroup(space.slices, marginals)])
    return replace(solved, serving=serving, reassignments=moves, extra_width=extra_width, held=held)


def solve_static(resources: Resources[Decision], decision: Decision) -> Occupancy:
    """A decision that never changes leaves a chain of its own, whatever the period is."""
    network, groups = resources.network, []
    extra_width, moves = np.zeros((1, network.num_slices)), np.zeros(1)
    for space in static_spaces(resources, decision):
        chain = Chain(space, space.rates(partial(resources.service_rates, decision)))
        probability, residual, converged = chain.stationary()
        groups.append(SolvedGroup(space.slices, chain.marginals(probability), converged, residual))
        for rows, flows in space.chunks():
            extra_width += resources.extra_width(decision, flows, probability[rows])
            moves += resources.moves_per_second(decision, flows, probability[rows])
    solved = solved_occupancy("exact", network, groups)
    counts = np.arange(solved.distribution.shape[-1])
    busy = np.minimum(counts, resources.most_served(decision)[:, None])
    serving, held = (solved.distribution * busy).sum(axis=-1), resources.held(decision)[None]
    return replace(solved, serving=serving, reassignments=moves, extra_width=extra_width, held=held)


def static_spaces(resources: Resources[Decision], decision: Decision) -> list[StateSpace]:
    """Raises `MethodError` if one is too large."""
    spaces = spaces_of(resources.network, resources.groups(decision))
    return checked_spaces(spaces, 'Use the method "simulation" instead.')


def round_work(resources: Resources, period_s: float) -> float:
    """Raises `MethodError` if the decisions cannot all be tried in every state."""
    instead, name = f'the policy "{resources.simpler_policy}"', resources.network.scenario.name
    check_solvable(resources, period_s, instead)
    count, each = resources.decision_count, work_per_start(resources, period_s)
    if count > _MAX_DECISIONS or count * each > _MAX_ROUND_WORK:
        raise MethodError(
            f"{name}: it has {count_in_words(count)} {resources.decisions_in_words}, which are too "
            f"many to try in each of {joint_space(resources).size:,} states. Use {instead} instead."
        )
    return count * each


def lookahead_table(resources: Resources[Decision], period_s: float) -> Decision:
    """In each state, the decision with the least expected cost over the coming period."""
    round_work(resources, period_s)
    space = joint_space(resources)
    if not len(space.slices):
        return resources.every_decision.rows([0])
    return resources.every_decision.rows(_improve(resources, period_s, np.zeros(space.size))[0])


def find_periodic_optimum(resources: Resources, period_s: float) -> Optimum:
    round_work(resources, period_s)
    resources = resources.after(resources.every_decision)
    space, decisions = joint_space(resources), resources.every_decision
    unloaded = float((resources.network.arrival_rate == 0).mean())
    if not len(space.slices):
        return Optimum(decisions.rows([0]), 1.0, 1.0)
    cost, lower_bound = state_costs(space), -np.inf
    choices, _ = _improve(resources, period_s, separate_values(space) / period_s)
    for _ in range(MAX_ROUNDS):
        table = decisions.rows(choices)
        values = _solve_table(resources, period_s, table, cost)[1]
        # The solver's convention makes h of the empty state the mean cost.
        mean_cost = float(values[0])
        choices, best = _improve(resources, period_s, values)
        lower_bound = max(lower_bound, float((best - values).min()))
        if mean_cost - lower_bound <= 0.1 * CERTIFIED_GAP * mean_cost:
            break
    return Optimum(table, unloaded + mean_cost, unloaded + min(lower_bound, mean_cost))


def can_enumerate(resources: Resources) -> bool:
    """Whether `best_static_decision` is quick."""
    states = joint_space(resources).size
    most_decisions = min(_MAX_DECISIONS, _MOST_ENUMERATED_STATES / states)
    return states <= MAX_STATES and resources.decision_count <= most_decisions


def best_static_decision(resources: Resources[Decision], start: Decision) -> Decision:
    """The best of all unchanging decisions. Most are ruled out by a bound, and never solved."""
    space = joint_space(resources)
    cost = state_costs(space)

    def solved(service: FloatArray) -> tuple[float, FloatArray]:
        chain = Chain(space, service)
        probability = chain.stationary().value
        values = chain.relative_values(probability, cost, separate_values(space)).value
        return float(probability @ cost), values

    best, decisions = start, resources.every_fixed_decision()
    least, values = solved(next(_every_service(resources, start)))
    for number, service in enumerate(_every_service(resources, decisions)):
        jump = _uniformised(space, service)
        if not _costs_more(jump, cost, least, values * jump.rate, np.empty_like(values)):
            trial_cost, trial_values = solved(service)
            if trial_cost < least * (1 - _TIE):
                best, least, values = decisions.rows([number]), trial_cost, trial_values
    return best


def _improve(
    resources: Resources, period_s: float, final: FloatArray
) -> tuple[IntArray, FloatArray]:
    """In each state, the decision with the least mean cost plus expected `final`, and that sum."""
    space = joint_space(resources)
    cost, choices = state_costs(space), np.zeros(space.size, np.int64)
    best, tie = np.full(space.size, np.inf), _TIE * (1 + np.abs(final).max())
    for number, service in enumerate(_every_service(resources, resources.every_decision)):
        jump, (values, spare) = _uniformised(space, service), np.zeros((2, space.size))
        _horner(jump, _jump_weights(jump.rate * period_s), cost, final, values, spare)
        choices[values < best - tie] = number
        np.minimum(best, values, out=best)
    return choices, best
