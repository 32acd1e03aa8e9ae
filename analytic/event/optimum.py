"""The policy with the least isolation cost, by policy iteration, and a proof of how near it is.

For any function h of the state, no policy costs less than the minimum, over states and
allocations, of c + Q h: the long-run mean of Q h is zero whatever the policy does. With h the
relative values of the optimal policy, that bound meets its cost.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import MethodError
from analytic.event.enumeration import allocation_counts, enumerate_alike, most_allocations
from analytic.event.reward_shaping import separate_values, state_costs
from analytic.event.table import TablePart
from analytic.network.network import Network
from analytic.queueing.chain import Chain, can_factorise, rate_type
from analytic.queueing.state_space import StateSpace, count_in_words, solvable_spaces

_MAX_ALLOCATIONS = 2 * 10**9
# A cost within this share of the bound counts as optimal. It is well above the solver's error.
CERTIFIED_GAP = 1e-4
MAX_ROUNDS = 20
_FIRST_STRICTNESS, _TIGHTENING, _MAX_STRICTNESS = 2.0**-8, 16, 1e4
_STATES_AT_A_TIME = 8_192


class Optimum(NamedTuple):
    """The policy's table, its isolation cost, and the cost that no policy can go below."""

    parts: list[TablePart]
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
        in_all = math.prod(sum(allocation_counts(network, s, idle)) for s in space.slices)
        total += max(in_all, most_allocations(network, space.slices, idle))
    if total > _MAX_ALLOCATIONS:
        raise MethodError(
            f"{network.scenario.name}: each round towards the optimum would try "
            f"{count_in_words(total)} allocations, and the limit is {_MAX_ALLOCATIONS:,}. "
            f"Use {instead} instead."
        )
    return total


def find_optimum(network: Network, idle: bool) -> Optimum:
    allocations_to_try(network, idle)
    unloaded = float((network.arrival_rate == 0).mean())
    groups = [_iterate(space, idle) for space in solvable_spaces(network)]
    return Optimum(
        [part for group in groups for part in group.parts],
        unloaded + sum(group.cost for group in groups),
        unloaded + sum(group.lower_bound for group in groups),
    )


def _iterate(space: StateSpace, idle: bool) -> Optimum:
    cost, values, probability = state_costs(space), separate_values(space), None
    patterns = space.rows_without_waiting()
    improve = partial(_improve, space, idle, cost, patterns, np.argsort(patterns, kind="stable"))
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
    return Optimum([part], mean_cost, lower_bound)


def _improve(
    space: StateSpace,
    idle: bool,
    cost: FloatArray,
    patterns: IntArray,
    order: IntArray,
    values: FloatArray,
) -> tuple[BoolArray, FloatArray, float]:
    """The allocations that make h fall fastest, their service rates, and the bound that h gives.

    Args:
        patterns: Equal for states that differ only in their waiting flows. `order` sorts them.
    """
    network, slices, channels = space.network, space.slices, space.channels
    table, bound = np.empty((space.size, len(channels)), bool), np.inf
    service: FloatArray = np.empty((len(slices), space.size), rate_type(space))
    for states in np.split(order, range(_STATES_AT_A_TIME, space.size, _STATES_AT_A_TIME)):
        starts = np.flatnonzero(np.diff(patterns[states], prepend=-1, append=-1))
        flows = np.column_stack(np.unravel_index(states, space.shape))
        # What a completion takes off h, and what the cost and the arrivals add per second.
        weights, rise, here = np.empty(flows.shape), cost[states], values[states]
        for axis, stride in reversed(list(enumerate(space.strides))):
            weights[:, axis] = here - values[states - stride * (flows[:, axis] > 0)]
            above = states + stride * (flows[:, axis] < space.shape[axis] - 1)
            rise += network.arrival_rate[slices[axis]] * (values[above] - here)
        active = np.zeros((len(states), network.num_channels), bool)
        fall = enumerate_alike(network.rate_model, slices, flows, starts, weights, idle, active)
        bound = np.minimum(bound, (rise - fall).min())
        table[states] = active[:, channels]
        service[:, states] = network.service_rates(active)[:, slices].T
    return table, service, float(bound) if np.isfinite(bound) else -np.inf
