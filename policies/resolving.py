"""From an entry point's keywords and policies to the one record that travels inward."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from analytic.core.errors import InputError, MethodError, ResultWarning, check_choice
from analytic.network.network import Network
from policies.agents.learned import LearnedPolicy
from policies.loading import (
    PolicySource,
    chosen_toolkit,
    home_toolkit,
    named_policies,
    trained_keywords,
)
from policies.policy import Policy
from policies.registry import DEFAULT_TOOLKIT, TOOLKITS
from policies.toolkit.base import Candidate, Keywords, Toolkit
from policies.toolkit.config import constraint_of
from policies.user_code import reward_function
from ranslice_gym.sim.options import Options

# Passed as they are, they stand for the default policies of whichever task is chosen.
DEFAULT_POLICIES = DEFAULT_TOOLKIT.default_policies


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
    toolkit = selected_toolkit(keywords)
    if toolkit and sources is DEFAULT_POLICIES:
        sources = toolkit.default_policies
    is_named = "task" in keywords
    policies = named_policies(sources, network, seed, toolkit, is_named)
    trained = [trained_keywords(policy) for policy in policies]
    controllers = [policy for policy in policies if selected_toolkit(trained_keywords(policy))]
    toolkit = chosen_toolkit(toolkit, controllers, is_named)
    stated = keywords_for(toolkit, keywords)
    _check_homes(policies, toolkit, is_named)
    if "reward" in stated:
        stated["reward"] = reward_function(stated["reward"])
    constraint = None
    if "max_violations" in stated:
        constraint = constraint_of(network, toolkit.task_type, stated)
        if needs_solving(method):
            raise MethodError(
                f'max_violations counts late flows, and the method "{method}" cannot tell which '
                'those are. Use the method "auto".'
            )
        stated["reward"] = "spectrum"
    given = {name: value for name, value in stated.items() if name != "max_violations"}
    has_optimum = any(isinstance(policy, toolkit.optimal_type) for policy in policies)
    is_solved = needs_solving(method) or has_optimum
    usual = {"fidelity": "averaged" if is_solved else network.scenario.fidelity or toolkit.fidelity}
    options = toolkit.task_type.parse(usual | toolkit.shared_keywords(trained, stated) | given)
    shown = {name: stated[name] for name in toolkit.keywords if name in stated}
    candidates = []
    for policy, known in zip(policies, trained, strict=True):
        kept = replace(options, task=toolkit.own_task(policy, known, options.task, stated))
        limited = kept.task.applied_to(network)
        if isinstance(policy, LearnedPolicy):
            policy = policy.placed(network, kept.task, shown)
        else:
            policy = toolkit.adapted(policy, limited, kept, constraint or stated.get("reward"))
        candidates.append(Candidate(policy, limited, kept))
    for candidate in candidates:
        candidate.prepare(seed)
    return Call(toolkit, options.task.applied_to(network), options, stated, candidates)


def selected_toolkit(keywords: Keywords) -> Toolkit | None:
    """Of the task that the keywords name, or that one of them implies."""
    if "task" in keywords:
        check_choice("task", keywords["task"], TOOLKITS)
        return TOOLKITS[keywords["task"]]
    return next((t for t in TOOLKITS.values() if t.selector and t.selector[0] in keywords), None)


def keywords_for(toolkit: Toolkit, keywords: Keywords) -> dict[str, Any]:
    """Without `task`. Another task's keyword is refused, unless its value asks for nothing."""
    taken, kept = _defaults(toolkit), {}
    for name, value in keywords.items():
        home = toolkit
        if name not in taken:
            home = next((other for other in TOOLKITS.values() if name in _defaults(other)), toolkit)
        if home is toolkit:
            kept[name] = value
            continue
        asks = value is True or (value is not False and value != _defaults(home)[name])
        if asks or name in (home.selector or ()):
            raise _wrong_task(name, home, toolkit, is_named="task" in keywords)
    kept.pop("task", None)
    return kept


def _defaults(toolkit: Toolkit) -> dict[str, Any]:
    return toolkit.config_type.defaults | toolkit.task_type.defaults()


def _check_homes(policies: list[Policy], toolkit: Toolkit, is_named: bool) -> None:
    for policy in policies:
        # A user's own controller says nothing of its task, so it may serve in any periodic one.
        is_bound = policy.trained_task or hasattr(policy, "home_task")
        home, must_fit = home_toolkit(policy), is_bound or not toolkit.task_type.is_periodic
        if home and must_fit and not isinstance(toolkit, type(home)):
            raise _wrong_task(f'policy "{policy.name}"', home, toolkit, is_named)


def _wrong_task(what: str, home: Toolkit, chosen: Toolkit, is_named: bool) -> InputError:
    place = f"{what} belongs to the {home.task_type.name} task"
    if is_named:
        return InputError(f"{place}, not to the {chosen.task_type.name} task.")
    if home.selector:
        name, flag = home.selector
        return InputError(f"{place}, so it needs {name}. Set {name} ({flag}), or task (--task).")
    if home is not DEFAULT_TOOLKIT:
        name = home.task_type.name
        return InputError(f'{place}. Set task="{name}" (--task {name}).')
    return InputError(f"{place}: it cannot go with a period, and a period takes no {what}.")
