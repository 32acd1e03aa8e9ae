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
from analytic.core.jit import kernel
from analytic.event.enumeration import allocation_counts, enumerate_alike, most_allocations
from analytic.event.reward_shaping import separate_values, state_costs
from analytic.event.table import TablePart
from analytic.network.network import Network
from analytic.queueing.chain import Chain, can_factorise, rate_type
from analytic.queueing.state_space import StateSpace, count_in_words, solvable_spaces

MAX_ALLOCATIONS = 2 * 10**9
# A cost within this share of the bound counts as optimal.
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
    if total > MAX_ALLOCATIONS:
        raise MethodError(
            f"{network.scenario.name}: each round towards the optimum would try "
            f"{count_in_words(total)} allocations, and the limit is {MAX_ALLOCATIONS:,}. "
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
    order = np.argsort(patterns, kind="stable")
    improve = partial(_improve, space, idle, cost, order, np.diff(patterns[order], prepend=-1) > 0)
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
        if (
            strictness >= 1
            and converged
            and mean_cost - lower_bound <= 0.5 * CERTIFIED_GAP * mean_cost
        ):
            break
        # Once the cost stops falling, what keeps the bound low is the error in h.
        if strictness < 1 or mean_cost > previous_cost * (1 - 0.1 * CERTIFIED_GAP):
            strictness = min((_TIGHTENING if strictness < 1 else 10) * strictness, _MAX_STRICTNESS)
        previous_cost = mean_cost
    return Optimum([part], mean_cost, lower_bound)


def _improve(
    space: StateSpace,
    idle: bool,
    cost: FloatArray,
    order: IntArray,
    begins_run: BoolArray,
    values: FloatArray,
) -> tuple[BoolArray, FloatArray, float]:
    """The allocations that make h fall fastest, their service rates, and the bound that h gives.

    Args:
        order: The states, with those together that differ only in their waiting flows.
    """
    network, slices, channels = space.network, space.slices, space.channels
    table = np.empty((space.size, len(channels)), bool)
    service: FloatArray = np.empty((len(slices), space.size), rate_type(space))
    bound = np.inf
    layout = np.array(space.shape), space.strides, network.arrival_rate[slices]
    for first in range(0, space.size, _STATES_AT_A_TIME):
        states = order[first : first + _STATES_AT_A_TIME]
        starts = np.r_[
            0, 1 + np.flatnonzero(begins_run[first + 1 : first + len(states)]), len(states)
        ]
        flows, weights = (np.empty((len(states), len(slices)), kind) for kind in (np.int64, float))
        rise, active = cost[states], np.zeros((len(states), network.num_channels), bool)
        _describe(states, *layout, values, flows, weights, rise)
        fall = enumerate_alike(network.rate_model, slices, flows, starts, weights, idle, active)
        bound = np.minimum(bound, (rise - fall).min())
        table[states], service[:, states] = (
            active[:, channels],
            network.service_rates(active)[:, slices].T,
        )
    return table, service, float(bound) if np.isfinite(bound) else -np.inf


@kernel
def _describe(
    states: IntArray,
    shape: IntArray,
    strides: IntArray,
    arrival: FloatArray,
    values: FloatArray,
    flows: IntArray,
    weights: FloatArray,
    rise: FloatArray,
) -> None:
    """Each state's counts, what a completion takes off h, and what arrivals add per second."""
    for row, state in enumerate(states):
        rest = np.uint32(state)
        for axis in range(len(shape) - 1, -1, -1):
            count, rest = rest % np.uint32(shape[axis]), np.uint32(rest // np.uint32(shape[axis]))
            below, above = strides[axis] * (count > 0), strides[axis] * (count < shape[axis] - 1)
            flows[row, axis], weights[row, axis] = count, values[state] - values[state - below]
            rise[row] += arrival[axis] * (values[state + above] - values[state])
