"""Hold a user's policy to what it claims, before a solver relies on that."""

import math
from collections.abc import Callable

import numpy as np

from analytic.allocation.scores import active_channels
from analytic.core.arrays import IntArray
from analytic.core.errors import MethodError
from analytic.divisions.scores import divide_by_scores
from analytic.markov.state_space import CountRule
from analytic.network import Network
from policies.adapters.external import ExternalPolicy
from policies.adapters.probing import ROWS, short_rollout
from policies.policy import FunctionPolicy, Periodically, Policy, count_rule, scores_label
from ranslice_gym.sim.control_task import ControlTask
from ranslice_gym.sim.runs import SnapshotDriver

_PROBED_STATES, _PROBED_ENTRIES = 20_000, 20_000_000


def is_ours(policy: Policy) -> bool:
    """Whether it is one of this package's, whose claims are known to hold."""
    if isinstance(policy, Periodically):
        return is_ours(policy.inner)
    is_adapter = isinstance(policy, FunctionPolicy | ExternalPolicy)
    return type(policy).__module__.startswith("policies.") and not is_adapter


def reads_only_counts(policy: Policy, network: Network, idle: bool) -> bool:
    """What the policy claims, or for an adapter, what a rollout shows."""
    if policy.reads_only_counts and isinstance(policy, ExternalPolicy):
        return policy.is_memoryless(network, idle)
    return policy.reads_only_counts


def checked_rule(policy: Policy, network: Network, idle: bool, seed: int) -> CountRule:
    """The policy as the solvers take it. Raises `MethodError` if a claim is found to be false."""
    rule = count_rule(policy, network, idle)
    if is_ours(policy):
        return rule
    check_steady(policy, network, idle, rule.allocate)
    if rule.ignores_waiting or (rule.separable and len(network.groups) > 1):
        _check_shortcuts(policy, network, rule)
    policy.prepare(network, idle, seed)
    return rule


def check_steady(
    policy: Policy,
    network: Network,
    idle: bool,
    decide: Callable[[IntArray], np.ndarray],
    task: ControlTask | None = None,
) -> None:
    """`decide` gives the active channels, or the divisions, that the solver would be given."""
    if is_ours(policy):
        return
    if isinstance(policy, ExternalPolicy):
        is_steady = policy.is_memoryless(network, idle)
    else:
        driver = SnapshotDriver(policy.act, lambda: None)
        rollout = short_rollout(network, driver, idle, scores_label(policy), task)
        taken: np.ndarray
        if task:
            taken = np.hstack(divide_by_scores(task.resources(network), rollout.scores))
        else:
            taken = active_channels(network.rate_model, rollout.flows, rollout.scores, idle)
        is_steady = np.array_equal(taken, rollout.ask_again(lambda flows, _: decide(flows), ROWS))
    if not is_steady:
        raise MethodError(
            f'policy "{policy.name}" gave two answers for the same flow counts, so it has a memory '
            'or draws at random. Score it by the method "simulation", or set '
            "reads_only_counts = False on it."
        )


def _check_shortcuts(policy: Policy, network: Network, rule: CountRule) -> None:
    flows = _probe(network)
    active = rule.allocate(flows)

    def compare(claim: str, reduced: IntArray, channels: np.ndarray) -> None:
        differs = (rule.allocate(reduced) != active)[:, channels].any(axis=1)
        if differs.any():
            row = differs.argmax()
            raise MethodError(
                f'policy "{policy.name}" sets {claim} = True, but it chooses otherwise at the flow '
                f"counts {flows[row].tolist()} than at {reduced[row].tolist()}. Set it to False."
            )

    if rule.ignores_waiting:
        everywhere = np.ones(network.num_channels, bool)
        compare("ignores_waiting", np.minimum(flows, network.channel_count), everywhere)
    if rule.separable and len(network.groups) > 1:
        for group in network.groups:
            inside = np.isin(np.arange(network.num_slices), group)
            compare("separable", flows * inside, inside[network.slice_of_channel])


def _probe(network: Network) -> IntArray:
    """Every state if they are few, else a sample that runs from light to full."""
    tops = network.max_flows * (network.arrival_rate > 0)
    most = _PROBED_ENTRIES // (network.num_channels * len(network.groups))
    count = int(np.clip(most, 64, _PROBED_STATES))
    if math.prod((tops + 1).tolist()) <= count:
        return np.array(list(np.ndindex(*(tops + 1))), np.int64)
    generator = np.random.default_rng(0)
    return generator.binomial(
        tops, generator.random((count, len(tops))) ** generator.uniform(0.2, 4, (count, 1))
    )
