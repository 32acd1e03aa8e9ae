"""From the ways a user names a policy to the policy itself."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from analytic.core.errors import InputError, check_choice, unknown_name
from analytic.event.table import SUFFIXES
from analytic.network.network import Network
from analytic.network.scenario.loading import ScenarioSource, built_in_scenarios
from policies.adapters.actor import Actor, is_torch_module
from policies.adapters.external import ExternalPolicy
from policies.adapters.sb3 import Sb3Model
from policies.agents.learned import LearnedPolicy
from policies.event.baselines import TablePolicy
from policies.policy import FunctionPolicy, Policy, idles
from policies.registry import DEFAULT_TOOLKIT, TOOLKITS
from policies.toolkit.base import Toolkit
from policies.user_code import import_name
from ranslice_gym.sim.snapshot import Snapshot


class _Model(Protocol):
    def predict(self, *arguments: Any, **options: Any) -> Any: ...


PolicySource = str | os.PathLike[str] | Policy | type[Policy] | _Model | Callable[[Snapshot], Any]

_BASELINES = dict.fromkeys(name for kit in TOOLKITS.values() for name in kit.baselines)
POLICY_NAMES = (*_BASELINES, "pretrained", "generalist")
PRETRAINED_FOLDER = Path(__file__).parent / "agents" / "pretrained"


def load_policy(
    source: PolicySource,
    scenario: ScenarioSource,
    *,
    seed: int = 0,
    control: bool = False,
    task: str | None = None,
) -> Policy:
    """Make a policy for a scenario, for example to step it through the environment.

    | name | what it does |
    | --- | --- |
    | "random" | Gives each flow a vacant channel at random. |
    | "lt" | The paper's greedy lookup table (LT). |
    | "least-interfered" | Gives each flow the vacant channel that is fastest now. |
    | "exhaustive" | Takes the allocation with the largest total capacity. |
    | "max-weight" | Takes the allocation with the largest rate of the reward "isolation". |
    | "local-search" | Mends the allocation in force by the moves of "max-weight". It is faster. |
    | "optimal" | Has the least long-run isolation cost. For small networks. |
    | "pretrained" | The agent that ships with a built-in scenario. |
    | "generalist" | One agent for any scenario. The quota task has its own. |
    | "static" | Periodic tasks: keeps the scenario's own division of the channels, or its ratios. |
    | "best-static" | Periodic tasks: keeps the best fixed division or ratios that it finds. |
    | "proportional" | Periodic tasks: shares by the demand that reports show. |
    | "hard" | Quota task: holds each slice to the share of its own channels. |
    | "back-off" | Quota task: caps slices with time to spare beside one that is about to be late. |
    | "lookahead" | Control task: has the least expected cost over the coming period. |

    Args:
        source: One of those names, an agent's folder, a table file, "file.py:Name", a `Policy` or
            its class, a Stable-Baselines3 model, a torch module from observations to actions, or a
            function from a `Snapshot` to channel scores.
        scenario: A built-in name, the path of a TOML file, a mapping with its keys, or a
            `Scenario`.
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
    if task:
        check_choice("task", task, TOOLKITS)
    named = TOOLKITS[task or "control"] if task or control else None
    if control and task not in (None, "control"):
        raise InputError(f'control=True cannot go with task="{task}".')
    (policy,) = named_policies([source], network, seed, named)
    if policy.trained_task or (named or home_toolkit(policy) or DEFAULT_TOOLKIT) is DEFAULT_TOOLKIT:
        policy.prepare(network, idles(policy, False), seed)
    return policy


def named_policies(
    sources: PolicySource | Iterable[PolicySource],
    network: Network,
    seed: int,
    toolkit: Toolkit | None,
    is_named: bool = True,
) -> list[Policy]:
    # A torch Sequential is iterable, but one policy.
    is_one = isinstance(sources, str) or is_torch_module(sources)
    several: Any = list(sources) if isinstance(sources, Iterable) and not is_one else [sources]
    # What a name means depends on the task, which a controller among the others can set.
    loaded = [None if _is_name(source) else _load(source, network) for source in several]
    others = [policy for policy in loaded if policy is not None]
    toolkit = chosen_toolkit(toolkit, others, is_named)
    return [
        _named(name, network, seed, toolkit) if policy is None else policy
        for name, policy in zip(several, loaded, strict=True)
    ]


def _is_name(source: object) -> bool:
    return isinstance(source, str) and source in POLICY_NAMES


def chosen_toolkit(selected: Toolkit | None, policies: list[Policy], is_named: bool) -> Toolkit:
    """A period alone means the control task, unless a controller is of another periodic one."""
    home = next(filter(None, map(home_toolkit, policies)), None)
    if selected is None or home is None or is_named:
        return selected or home or DEFAULT_TOOLKIT
    return home if selected.selector and selected.selector[0] in home.keywords else selected


def trained_keywords(policy: Policy) -> dict[str, Any]:
    """The options that it was trained with, as far as they are known."""
    if isinstance(policy, LearnedPolicy):
        return policy.trained_keywords()
    return vars(policy.trained_task) if policy.trained_task else {}


def home_toolkit(policy: Policy) -> Toolkit | None:
    """Of the task that it is bound to. A policy of the event task has none."""
    if policy.trained_task:
        return TOOLKITS[policy.trained_task.name]
    return TOOLKITS[getattr(policy, "home_task", "control")] if policy.controls else None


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


def _load(source: PolicySource, network: Network) -> Policy:
    if not isinstance(source, str | os.PathLike):
        return _from_object(source, f"policy {source!r}", network)
    text = os.fspath(source)
    path, (file, _, name) = Path(text).expanduser(), text.rpartition(":")
    if file.endswith(".py"):
        policy = _from_object(import_name(Path(file).expanduser(), name), text, network)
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
    from policies.agents.files import load_agent

    agent = load_agent(folder)
    agent.name = name
    return agent


def _from_object(source: Any, place: str, network: Network) -> Policy:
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
    if is_torch_module(source) and not _takes_snapshots(source, network):
        return Actor(source)
    if callable(source) and not isinstance(source, type):
        return FunctionPolicy(source)
    raise InputError(
        f"{place}: expected a subclass of policies.Policy, an instance of one, an SB3 model or a "
        "function. Pass any other agent as policies.Actor(function_of_observations)."
    )


def _takes_snapshots(module: Any, network: Network) -> bool:
    flows = np.zeros((1, network.num_slices), np.int64)
    try:
        module(Snapshot(network, flows, False, np.zeros((1, network.num_channels), bool)))
    except (TypeError, AttributeError, RuntimeError, ValueError):
        return False
    return True
