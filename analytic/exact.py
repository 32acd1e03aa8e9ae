"""The exact long-run state under a policy that reads only flow counts."""

import numpy as np

from analytic.allocation import CountRule
from analytic.arrays import FloatArray
from analytic.chain import Chain
from analytic.network import Network
from analytic.occupancy import Occupancy, empty_distribution, serving_without_idling
from analytic.state_space import StateSpace, solvable_spaces


def solve_exact(network: Network, rule: CountRule, idle: bool = False) -> Occupancy:
    """Solve the chain of each interacting group.

    Args:
        idle: Whether the rule may leave a flow waiting beside a vacant channel.

    Raises:
        MethodError: At once, if a chain is too large.
    """
    distribution = empty_distribution(network)
    serving = np.zeros(network.num_slices)
    solutions = []
    for space in solvable_spaces(network, rule.separable):
        chain = Chain(space, space.service_rates(rule))
        solution = chain.stationary()
        solutions.append(solution._replace(value=np.empty(0)))
        for index, marginal in zip(space.slices, chain.marginals(solution.value), strict=True):
            distribution[index, : len(marginal)] = marginal
        if idle:
            serving += _mean_serving(space, rule, solution.value)
    return Occupancy(
        "exact",
        distribution[None],
        (serving if idle else serving_without_idling(network, distribution))[None],
        converged=all(solution.converged for solution in solutions),
        residual=max((solution.residual for solution in solutions), default=0.0),
    )


def _mean_serving(space: StateSpace, rule: CountRule, probability: FloatArray) -> FloatArray:
    if rule.ignores_waiting:
        probability = np.bincount(space.rows_without_waiting(), probability)
        space = space.without_waiting()
    use = sum(probability[numbers] @ rule.allocate(flows) for numbers, flows in space.chunks())
    return np.bincount(space.network.slice_of_channel, use)
