"""Hold a user's policy to what it claims, before a solver relies on that."""

import math
from functools import partial

import numpy as np

from analytic import MethodError, Network
from analytic.core.arrays import IntArray
from analytic.queueing.state_space import CountRule
from policies.adapters.external import ExternalPolicy, asked_twice
from policies.policy import FunctionPolicy, Policy, checked_scores, scores_label, unwrapped
from ranslice_gym.sim.runs import SnapshotDriver
from ranslice_gym.sim.task import Task

_PROBED_STATES, _PROBED_ENTRIES = 20_000, 20_000_000


def is_ours(policy: Policy) -> bool:
    """Whether it is one of this package's, whose claims are known to hold."""
    policy = unwrapped(policy)
    is_adapter = isinstance(policy, FunctionPolicy | ExternalPolicy)
    return type(policy).__module__.startswith("policies.") and not is_adapter


def reads_only_counts(policy: Policy, network: Network, task: Task) -> bool:
    """What the policy claims, or for an adapter, what a rollout shows."""
    if policy.reads_only_counts and isinstance(policy, ExternalPolicy):
        return policy.is_memoryless(network, task)
    return policy.reads_only_counts


def decisions(policy: Policy, network: Network, task: Task, flows: IntArray) -> np.ndarray:
    """What it does at these flow counts, as `Task.decisions` has it."""
    scores = checked_scores(policy, task.snapshot(network, flows.copy()))
    return task.decisions(network, flows, scores)


def checked_rule(policy: Policy, network: Network, task: Task, seed: int) -> CountRule:
    """The policy as the solvers take it. Raises `MethodError` if a claim is found to be false."""
    allocate = partial(decisions, policy, network, task)
    rule = CountRule(allocate, policy.separable, policy.ignores_waiting)
    if is_ours(policy):
        return rule
    check_steady(policy, network, task)
    if rule.ignores_waiting or (rule.separable and len(network.groups) > 1):
        _check_shortcuts(policy, network, rule)
    policy.prepare(network, task.idle, seed)
    return rule


def check_steady(policy: Policy, network: Network, task: Task) -> None:
    if is_ours(policy):
        return
    if isinstance(policy, ExternalPolicy):
        is_steady = policy.is_memoryless(network, task)
    else:
        decide = partial(decisions, policy, network, task)
        driver = SnapshotDriver(policy.act, lambda: None)
        flows, scores, again = asked_twice(
            network, driver, task, scores_label(policy), lambda flows, _: decide(flows)
        )
        is_steady = np.array_equal(task.decisions(network, flows, scores), again)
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
            compare("separable", np.where(inside, flows, 0), inside[network.slice_of_channel])


def _probe(network: Network) -> IntArray:
    """Every state if they are few, else a sample that runs from light to full."""
    tops = np.where(network.arrival_rate > 0, network.max_flows, 0)
    most = _PROBED_ENTRIES // (network.num_channels * len(network.groups))
    count = int(np.clip(most, 64, _PROBED_STATES))
    if math.prod((tops + 1).tolist()) <= count:
        return np.array(list(np.ndindex(*(tops + 1))), np.int64)
    generator = np.random.default_rng(0)
    fullness = generator.random((count, len(tops))) ** generator.uniform(0.2, 4, (count, 1))
    return generator.binomial(tops, fullness)
