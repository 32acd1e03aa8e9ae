"""From an entry point's keywords and policies to the one record that travels inward."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from analytic.core.errors import InputError, MethodError, ResultWarning, check_seed
from analytic.network.network import Network
from policies import registry
from policies.agents.learned import LearnedPolicy
from policies.loading import (
    PolicySource,
    chosen_toolkit,
    home_toolkit,
    is_bound,
    named_policies,
    trained_keywords,
)
from policies.policy import Policy
from policies.toolkit.base import Candidate, Keywords, Toolkit
from policies.toolkit.config import constraint_of
from policies.user_code import reward_function
from ranslice_gym.sim.options import Options
from ranslice_gym.traffic.traces import profile_horizon_s

# Passed as they are, they stand for the default policies of whichever task is chosen.
DEFAULT_POLICIES = registry.DEFAULT_TOOLKIT.default_policies


class Call(NamedTuple):
    """What a call asks for.

    Attributes:
        options: Those that its policies share.
        stated: The keywords that it gave itself.
    """

    toolkit: Toolkit
    network: Network
    options: Options
    stated: Keywords
    candidates: list[Candidate]

    def check_all_used(self, is_recorded: bool = False) -> None:
        unused = self.toolkit.unused_in_actions if is_recorded else self.toolkit.unused
        for message in unused(self.candidates, self.stated):
            warnings.warn(message, ResultWarning, stacklevel=3)


def needs_solving(method: str) -> bool:
    """Whether this method rules out a simulation."""
    return method not in ("auto", "simulation")


def resolve(
    network: Network,
    sources: PolicySource | Iterable[PolicySource],
    keywords: Keywords,
    seed: int,
    method: str = "auto",
) -> Call:
    """What is left unsaid comes from the agents' training. Every refusal comes before any work.

    Args:
        method: That which the user asked for.
    """
    check_seed(seed)
    toolkit = registry.selected_toolkit(keywords)
    if toolkit and sources is DEFAULT_POLICIES:
        sources = toolkit.default_policies
    policies = named_policies(sources, network, seed, toolkit, "task" in keywords)
    trained = [trained_keywords(policy) for policy in policies]
    toolkit = _toolkit_for(policies, toolkit, "task" in keywords)
    stated = registry.keywords_for(toolkit, keywords)
    _check_homes(policies, toolkit, "task" in keywords)
    if "reward" in stated:
        stated["reward"] = reward_function(stated["reward"])
    constraint = constraint_of(network, toolkit.task_type, stated)
    if constraint and needs_solving(method):
        raise MethodError(
            f'max_violations counts late flows, and the method "{method}" cannot tell which those '
            'are. Use the method "auto".'
        )
    if constraint:
        stated["reward"] = "spectrum"
    given = {name: value for name, value in stated.items() if name != "max_violations"}
    has_optimum = any(isinstance(policy, toolkit.optimal_type) for policy in policies)
    is_solved = needs_solving(method) or has_optimum
    usual = {"fidelity": "averaged" if is_solved else network.scenario.fidelity or toolkit.fidelity}
    options = toolkit.task_type.parse(usual | toolkit.shared_keywords(trained, stated) | given)
    shown = {name: stated[name] for name in toolkit.keywords if name in stated}
    candidates = []
    for policy, known in zip(policies, trained, strict=True):
        own = replace(options, task=toolkit.own_task(policy, known, options.task, stated))
        limited = own.task.applied_to(network)
        if isinstance(policy, LearnedPolicy):
            policy = policy.placed(network, own.task, shown)
        else:
            policy = toolkit.adapted(policy, limited, own, constraint or stated.get("reward"))
        candidates.append(Candidate(policy, limited, own))
    for candidate in candidates:
        candidate.prepare(seed)
    return Call(toolkit, options.task.applied_to(network), options, stated, candidates)


def for_the_long_run(keywords: Keywords) -> dict[str, Any]:
    """A score has no episodes, so `horizon_s` only says when a load profile begins again."""
    if "load_profile" in keywords:
        horizon_s = profile_horizon_s(keywords["load_profile"], keywords.get("horizon_s"))
        return {**keywords, "horizon_s": horizon_s}
    if "horizon_s" in keywords:
        raise InputError(
            "horizon_s (--seconds) says when a load profile repeats, so it needs load_profile."
        )
    return dict(keywords)


def _toolkit_for(policies: list[Policy], toolkit: Toolkit | None, is_named: bool) -> Toolkit:
    trained = [own for own in policies if registry.selected_toolkit(trained_keywords(own))]
    return chosen_toolkit(toolkit, [*filter(None, map(home_toolkit, trained))], is_named)


def _check_homes(policies: list[Policy], toolkit: Toolkit, is_named: bool) -> None:
    for policy in policies:
        home, must_fit = home_toolkit(policy), is_bound(policy) or not toolkit.task_type.is_periodic
        if home and must_fit and not isinstance(toolkit, type(home)):
            raise registry.wrong_task_error(f'policy "{policy.name}"', home, toolkit, is_named)
