"""From the ways a user names a policy to the policy itself."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from analytic.errors import InputError, unknown_name
from analytic.network import Network
from policies.baselines import LookupTable, Random
from policies.policy import FunctionPolicy, Policy, idles
from policies.user_files import import_name
from ranslice_gym.simulator import Snapshot

PolicySource = str | os.PathLike[str] | Policy | type[Policy] | Callable[[Snapshot], Any]

_BY_NAME: dict[str, Callable[[int], Policy]] = {"random": Random, "lt": LookupTable}


def load_policy(source: PolicySource, *, seed: int = 0) -> Policy:
    """Make a policy.

    Args:
        source: A name, an agent's folder, "file.py:Name", a `Policy` or its class, or a function
            from a `Snapshot` to scores.
        seed: For the named policies that draw at random.
    """
    if not isinstance(source, str | os.PathLike):
        return _from_object(source, f"policy {source!r}")
    text = os.fspath(source)
    if isinstance(source, str) and text in _BY_NAME:
        return _BY_NAME[text](seed)
    file, _, name = text.rpartition(":")
    if file.endswith(".py"):
        policy = _from_object(import_name(Path(file).expanduser(), name), text)
        if isinstance(policy, FunctionPolicy):
            policy.name = name
        return policy
    path = Path(text).expanduser()
    if path.suffix == ".py":
        raise InputError(f'{text}: name the policy in it too, as in "{text}:MyPolicy".')
    if text and (os.path.lexists(path) or path.parent.name):
        from policies.agent import Agent

        return Agent.load(path)
    raise InputError(
        f"{unknown_name('policy', text, _BY_NAME)} Or give an agent's folder, or file.py:Name."
    )


def load_policies(
    sources: PolicySource | Iterable[PolicySource], network: Network, idle: bool, seed: int
) -> list[Policy]:
    """Load all of them and let each refuse the network, before any is scored."""
    if isinstance(sources, str) or not isinstance(sources, Iterable):
        sources = [sources]
    policies = [load_policy(source, seed=seed) for source in sources]
    for policy in policies:
        policy.prepare(network, idles(policy, idle), seed)
    return policies


def _from_object(source: object, place: str) -> Policy:
    if isinstance(source, Policy):
        return source
    if isinstance(source, type) and issubclass(source, Policy):
        try:
            return source()
        except TypeError as error:
            raise InputError(f"{place}: cannot be made with no arguments: {error}.") from None
    if callable(source) and not isinstance(source, type):
        return FunctionPolicy(source)
    raise InputError(
        f"{place}: expected a subclass of policies.Policy, an instance of one, or a function."
    )
