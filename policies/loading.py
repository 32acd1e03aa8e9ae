"""From the policies and keywords that a user names to the one record that travels inward."""

import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from numpy.typing import ArrayLike

from analytic import InputError, MethodError, Network, ResultWarning, built_in_scenarios
from analytic.core.errors import check_choice, unknown_name
from analytic.event.table import SUFFIXES
from analytic.network.scenario.loading import ScenarioSource
from policies.adapters.actor import Actor
from policies.adapters.external import ExternalPolicy
from policies.adapters.sb3 import Sb3Model
from policies.control.baselines import BestOrder
from policies.event.baselines import TablePolicy
from policies.periodic.baselines import Rule
from policies.policy import (
    FunctionPolicy,
    LearnedPolicy,
    Policy,
    idles,
    is_torch_module,
    reads_snapshots,
)
from policies.registry import DEFAULT_TOOLKIT, TOOLKITS
from policies.toolkit.base import Candidate, Toolkit
from policies.toolkit.config import Keywords, constraint_of
from policies.user_code import import_name, reward_function
from ranslice_gym.periodic.task import PeriodicTask
from ranslice_gym.sim.options import Options
from ranslice_gym.sim.snapshot import Snapshot


class _Model(Protocol):
    @property
    def predict(self) -> Callable[..., object]: ...


PolicySource = (
    str | os.PathLike[str] | Policy | type[Policy] | _Model | Callable[[Snapshot], ArrayLike]
)

_BASELINES = dict.fromkeys(name for kit in TOOLKITS.values() for name in kit.baselines)
POLICY_NAMES = (*_BASELINES, "pretrained", "generalist")
PRETRAINED_FOLDER = Path(__file__).parent / "agents" / "pretrained"
# Passed as they are, they stand for the default policies of whichever task is chosen.
DEFAULT_POLICIES = DEFAULT_TOOLKIT.default_policies


def load_policy(
    source: PolicySource,
    scenario: ScenarioSource,
    *,
    seed: int = 0,
    control: bool = False,
    task: str | None = None,
) -> Policy:
    """Make a policy for a scenario, for example to step it through the environment.

    Args:
        source: A name that `--policy` takes, such as "lt", "max-weight", "optimal", "best-static",
            "pretrained" or "generalist". Or an agent's folder, a table file, "file.py:Name", a
            `Policy` or its class, a Stable-Baselines3 model, a torch module from observations to
            actions, or a function from a `Snapshot` to channel scores.
        scenario: A built-in name, a TOML file's path, a mapping with its keys, or a `Scenario`.
        seed: For the named policies that draw at random.
        control: It is for the control task, so "pretrained" means the pretrained controller.
        task: The task by name: "event", "control" or "quota". By default `control` decides.

    Returns:
        The policy, ready to `act`.

    Raises:
        InputError: If the source is unknown or cannot be read, or does not fit the scenario.

    Example:
        >>> import policies
        >>> from ranslice_gym import RanSliceEnv
        >>> env, lt = RanSliceEnv("congested"), policies.load_policy("lt", "congested")
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(lt.act(env.snapshot())[0])
    """
    network = Network(scenario)
    named = selected_toolkit({"task": task or "control"}) if task or control else None
    if control and task not in (None, "control"):
        raise InputError(f'control=True cannot go with task="{task}".')
    (policy,) = named_policies([source], network, seed, named)
    toolkit = named or _home_toolkit(policy) or DEFAULT_TOOLKIT
    if policy.trained_task or toolkit is DEFAULT_TOOLKIT:
        policy.prepare(network, idles(policy, False), seed)
    return policy


class Call(NamedTuple):
    """What a call asks for. Its policies share `options`, and `stated` has its own keywords."""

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
    """What is left unsaid comes from the agents' training. Every refusal comes before any work."""
    toolkit = selected_toolkit(keywords)
    if toolkit and sources is DEFAULT_POLICIES:
        sources = toolkit.default_policies
    is_named = "task" in keywords
    policies = named_policies(sources, network, seed, toolkit, is_named)
    trained = [_trained_keywords(policy) for policy in policies]
    controllers = [p for p, known in zip(policies, trained, strict=True) if selected_toolkit(known)]
    toolkit = _chosen_toolkit(toolkit, controllers, is_named)
    stated = keywords_for(toolkit, keywords)
    _check_homes(policies, toolkit, is_named)
    for name in stated.keys() & {"reward", "flow_scheduler"}:
        stated[name] = reward_function(stated[name], name)
    if constraint := constraint_of(network, toolkit.task_type, stated):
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
    given.setdefault("every_message", False)
    options = toolkit.task_type.parse(usual | toolkit.shared_keywords(trained, stated) | given)
    shown = {name: stated[name] for name in toolkit.keywords if name in stated}
    candidates = []
    for policy, known in zip(policies, trained, strict=True):
        kept = replace(options, task=toolkit.own_task(policy, known, options.task, stated))
        limited = kept.task.applied_to(network)
        if isinstance(policy, LearnedPolicy):
            policy = policy.placed(network, kept.task, shown)
        elif isinstance(kept.task, PeriodicTask):
            # It refuses a network that the task cannot share out.
            kept.task.resources(limited)
            policy = policy.for_task(limited, kept.task)
        if isinstance(policy, Rule | BestOrder):
            policy = policy.tuned_for(kept, constraint or stated.get("reward"))
        candidates.append(Candidate(policy, limited, kept))
    options.warn_of_unused_schedulers(network)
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


def named_policies(
    sources: PolicySource | Iterable[PolicySource],
    network: Network,
    seed: int,
    toolkit: Toolkit | None,
    is_named: bool = True,
) -> list[Policy]:
    # A torch Sequential is iterable, but one policy.
    is_one = isinstance(sources, str) or is_torch_module(sources)
    several = list(sources) if isinstance(sources, Iterable) and not is_one else [sources]
    # What a name means depends on the task, which a controller among the others can set.
    loaded = [None if _is_name(source) else _load(source, network) for source in several]
    others = [policy for policy in loaded if policy is not None]
    toolkit = _chosen_toolkit(toolkit, others, is_named)
    return [
        _named(str(name), network, seed, toolkit) if policy is None else policy
        for name, policy in zip(several, loaded, strict=True)
    ]


def _is_name(source: object) -> bool:
    return isinstance(source, str) and source in POLICY_NAMES


def _named(name: str, network: Network, seed: int, toolkit: Toolkit) -> Policy:
    folder, task = PRETRAINED_FOLDER / toolkit.pretrained_folder, toolkit.task_type.name
    if name == "generalist":
        # The event task's also serves in the control task, as any of its policies does.
        return _agent((folder if (folder / name).exists() else PRETRAINED_FOLDER) / name, name)
    if name == "pretrained":
        shipped = [each for each in built_in_scenarios() if (folder / each / "agent.json").exists()]
        if (scenario := network.scenario.name) not in shipped:
            raise InputError(
                f'{scenario}: in the {task} task, "pretrained" exists only for these built-in '
                f'scenarios: {", ".join(shipped)}. Use "generalist", or: ranslice train --task '
                f"{task}"
            )
        return _agent(folder / scenario, name)
    owner = next(each for each in (toolkit, *TOOLKITS.values()) if name in each.baselines)
    return owner.baselines[name](seed)


def load_trained(folder: str | os.PathLike[str]) -> Policy:
    """An agent that needs no scenario to load."""
    text = os.fspath(folder)
    if not os.path.isdir(path := Path(text).expanduser()):  # noqa: PTH112 (as below)
        raise InputError(f"{text}: no such folder. Give the one that `ranslice train` made.")
    return _agent(path, text)


def _load(source: object, network: Network) -> Policy:
    if not isinstance(source, str | os.PathLike):
        return _from_object(source, f"policy {source!r}")
    text = os.fspath(source)
    path, (file, _, name) = Path(text).expanduser(), text.rpartition(":")
    if file.endswith(".py"):
        policy = _from_object(import_name(Path(file).expanduser(), name), text)
        if isinstance(policy, FunctionPolicy):
            policy.name = name
        return policy
    if text and os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises for too long a name)
        return _agent(path, text)
    if path.suffix == ".py":
        raise InputError(f'{text}: name the policy in it too, as in "{text}:MyPolicy".')
    if path.suffix == ".zip":
        raise InputError(
            f"{text}: opening an SB3 archive can run code, so it is left to you: "
            "policies.evaluate(scenario, policies.Sb3Model(PPO.load(path), env=make_env))."
        )
    if not os.path.lexists(path) and (path.suffix or path.parent.name):
        raise InputError(f"{text}: no such file or folder.")
    if path.suffix.lower() in SUFFIXES:
        return TablePolicy(path, network)
    advice = "Or give an agent's folder, a table file, or file.py:Name."
    raise InputError(f"{unknown_name('policy', text, POLICY_NAMES)} {advice}")


def _agent(folder: Path, name: str) -> Policy:
    # Imported here, because torch takes seconds to load.
    from policies.agents.agent import load_agent

    agent = load_agent(folder)
    agent.name = name
    return agent


def _from_object(source: object, place: str) -> Policy:
    if isinstance(source, ExternalPolicy):
        source.refresh()
    if isinstance(source, Policy):
        return source
    if isinstance(source, type) and issubclass(source, Policy):
        try:
            return source()
        except TypeError as error:
            raise InputError(f"{place}: cannot be made with no arguments: {error}.") from None
    if hasattr(source, "predict") and hasattr(source, "action_space"):
        return Sb3Model(source)
    if callable(source) and not isinstance(source, type):
        takes_observations = is_torch_module(source) and not reads_snapshots(source)
        return Actor(source) if takes_observations else FunctionPolicy(source)
    raise InputError(
        f"{place}: expected a subclass of policies.Policy, an instance of one, an SB3 model or a "
        "function. Pass any other agent as policies.Actor(function_of_observations)."
    )


def _chosen_toolkit(selected: Toolkit | None, policies: list[Policy], is_named: bool) -> Toolkit:
    """A period alone means the control task, unless a controller is of another periodic one."""
    home = next(filter(None, map(_home_toolkit, policies)), None)
    if selected is None or home is None or is_named:
        return selected or home or DEFAULT_TOOLKIT
    return home if selected.selector and selected.selector[0] in home.keywords else selected


def _trained_keywords(policy: Policy) -> Keywords:
    """The options that it was trained with, as far as they are known."""
    if isinstance(policy, LearnedPolicy):
        return policy.trained_keywords()
    return vars(policy.trained_task) if policy.trained_task else {}


def _home_toolkit(policy: Policy) -> Toolkit | None:
    """Of the task that it is bound to. A policy of the event task has none."""
    if policy.trained_task:
        return TOOLKITS[policy.trained_task.name]
    return TOOLKITS[getattr(policy, "home_task", "control")] if policy.controls else None


def _defaults(toolkit: Toolkit) -> dict[str, object]:
    return toolkit.config_type.defaults | toolkit.task_type.defaults()


def _check_homes(policies: list[Policy], toolkit: Toolkit, is_named: bool) -> None:
    for policy in policies:
        # A user's own controller says nothing of its task, so it may serve in any periodic one.
        is_bound = policy.trained_task or hasattr(policy, "home_task")
        home, must_fit = _home_toolkit(policy), is_bound or not toolkit.task_type.is_periodic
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
