"""What a user's environment puts between an agent and the network, and copies of it."""

import io
import pickle
import re
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from analytic.core.errors import InputError
from analytic.network.network import Network
from policies.agents.learned import shaping_keywords
from ranslice_gym.registry import task_in
from ranslice_gym.rendering.renderer import Renderer
from ranslice_gym.sim.engine import Engine
from ranslice_gym.sim.options import Options

_KNOWN_PACKAGES = ("gymnasium", "stable_baselines3", "ranslice_gym", "policies")
# They only look on, and may write files, so copies go without them.
_ONLOOKERS = {
    *("Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder", "RecordEpisodeStatistics"),
    *("RecordVideo", "RenderCollection", "HumanRendering", "OrderEnforcing", "PassiveEnvChecker"),
}
# They leave observations and actions as they are.
_TRANSPARENT = _ONLOOKERS | {
    *("TimeLimit", "NormalizeReward", "TransformReward", "ClipReward", "EventRewardWrapper"),
    *("DummyVecEnv", "SyncVectorEnv", "RanSliceEnv", "RanSliceVecEnv", "RanSliceVectorEnv"),
    *("RanSliceControlEnv", "RanSliceControlVecEnv", "RanSliceControlVectorEnv"),
    *("RanSliceQuotaEnv", "RanSliceQuotaVecEnv", "RanSliceQuotaVectorEnv"),
    *("TaskEnv", "TaskVecEnv", "TaskVectorEnv"),
}
_REMOTE = ("SubprocVecEnv", "AsyncVectorEnv")
_SHARED = (type, io.IOBase, type(threading.Lock()), type(threading.RLock()))


@dataclass(frozen=True)
class Wrapping:
    """What is known of an environment.

    Attributes:
        options: Its options, or None if the innermost part could not be looked at.
        network: Its network at the stated loads, which sets the scales of observations.
        normalisers: Its `VecNormalize` wrappers that scale observations, innermost first.
        template: Set if other wrappers may change what the agent sees or does.
    """

    options: Options | None = None
    network: Network | None = None
    normalisers: tuple[Any, ...] = ()
    template: "Template | None" = None


def inspect_environment(env: Any, advice: str) -> Wrapping:
    """Raises `InputError`, ending in `advice`, if it has wrappers that cannot be replayed."""
    layers = list(_layers(env))
    normalisers = tuple(
        layer for layer in reversed(layers) if _name(layer) == "VecNormalize" and layer.norm_obs
    )
    others = [
        type(layer).__name__
        for layer in layers
        if _name(layer) not in (*_TRANSPARENT, *_REMOTE, "VecNormalize")
    ]
    remote = next((layer for layer in layers if _name(layer) in _REMOTE), None)
    if remote is not None:
        hidden = [] if remote.closed else _wrappers_in_worker(remote)
        if others or hidden:
            raise InputError(
                f"{', '.join(dict.fromkeys(others + hidden))} cannot be replayed across the "
                f"processes of {_name(remote)}. {advice}"
            )
        return Wrapping(*_ask_worker(remote), normalisers)
    if not others:
        engines = [v for layer in layers for v in vars(layer).values() if isinstance(v, Engine)]
        return Wrapping(_common([own.options for own in engines]), engines[0].network, normalisers)
    template = Template(env, advice)
    if not template.engines:
        return Wrapping(normalisers=normalisers)
    networks = sum(size for _, size, _ in template.engines)
    if template.size % networks if template.has_agents else template.size != networks:
        raise InputError(f"the environment must give one observation per network. {advice}")
    options = _common([options for options, *_ in template.engines])
    return Wrapping(options, template.network, normalisers, template)


def has_blank_statistics(wrapping: Wrapping) -> bool:
    """Whether a wrapper normalises observations by statistics that have seen next to nothing."""
    scalers = wrapping.template.scalers if wrapping.template else wrapping.normalisers
    found = [vars(scaler)["obs_rms"] for scaler in scalers]
    statistics = [s for each in found for s in (each.values() if type(each) is dict else [each])]
    # A reset alone adds an observation per sub-environment. A mean set by hand adds none.
    resets = max((getattr(scaler, "num_envs", 1) for scaler in scalers), default=1)
    counts = [np.max(getattr(each, "count", np.inf)) for each in statistics]
    return any(
        count < resets + 1 and (count >= 1 or not np.any(each.mean))
        for each, count in zip(statistics, counts, strict=True)
    )


class Template:
    """An environment with its wrappers, frozen, and with holes where its simulators were.

    Attributes:
        engines: For each hole: its options, its sub-environments and its limit on steps.
        has_agents: A PettingZoo environment is in it, so a network gives an observation per agent.
        size: The observations that the environment gives at a time.
        scalers: The wrappers that normalise observations. Copies keep their statistics fixed.
    """

    def __init__(self, env: Any, advice: str) -> None:
        file = io.BytesIO()
        pickler = _Pickler(file)
        try:
            pickler.dump(env)
        except Exception as error:
            raise InputError(f"the environment cannot be copied ({error}). {advice}") from error
        self._pickled, self._shared = file.getvalue(), pickler.shared
        self.engines: list[tuple[Options, int, int | None]] = [
            (engine.options, len(engine.state.flows), getattr(engine, "_max_steps", None))
            for engine in pickler.engines
        ]
        self.has_agents = pickler.has_agents
        self.network = pickler.engines[0].network if pickler.engines else None
        self.inner_spaces = next(
            ((e.observation_space.shape[0], e.mode.space) for e in pickler.engines), None
        )
        self.scalers = [_Statistics(scaler) for scaler in pickler.scalers]
        self.is_batched = any(hasattr(type(env), name) for name in ("step_wait", "close_extras"))
        self.size = env.num_envs if self.is_batched else 1
        self.observation_space = getattr(env, "single_observation_space", env.observation_space)
        self.action_space = getattr(env, "single_action_space", env.action_space)

    def copy(self, network: Network, engines: list[Any]) -> Any:
        """A new environment around these engines."""
        parts = {"shared": self._shared, "engine": engines, "network": [network]}
        return _Unpickler(self._pickled, parts | {"renderer": [Renderer(None)]}).load()


class _Statistics:
    """What `has_blank_statistics` reads of a wrapper, without the environment inside it."""

    def __init__(self, scaler: Any) -> None:
        self.obs_rms, self.num_envs = scaler.obs_rms, getattr(scaler, "num_envs", 1)


class _Pickler(cloudpickle.Pickler):
    """Unlike `deepcopy`, it also copies closures, which may hold the inner environment."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.shared: list[Any] = []
        self.engines: list[Engine] = []
        self.scalers: list[Any] = []
        self.has_agents = False
        self._module = getattr(sys.modules.get("torch.nn"), "Module", ())

    def persistent_id(self, value: Any) -> tuple[str, int] | None:
        if isinstance(value, Engine):
            return "engine", _place(self.engines, value)
        if isinstance(value, Network):
            return "network", 0
        if isinstance(value, Renderer):
            return "renderer", 0
        if isinstance(value, (_SHARED, self._module)):
            return "shared", _place(self.shared, value)
        return None

    def reducer_override(self, value: Any) -> Any:
        self.has_agents |= type(value).__module__ == "ranslice_gym.multi_agent"
        inner = _inner(value)
        if inner is None:
            return super().reducer_override(value)
        if _name(value) in _ONLOOKERS:
            return _same, (inner,)
        # SB3's wrappers cannot be pickled whole in the usual way.
        state = dict(vars(value))
        state.pop("class_attributes", None)
        if "obs_rms" in state and state.get("norm_obs", True):
            self.scalers.append(value)
        if "obs_rms" in state or "ret_rms" in state:
            state |= {key: False for key in ("training", "_update_running_mean") if key in state}
        return object.__new__, (type(value),), state, None, None, _restore


class _Unpickler(pickle.Unpickler):
    def __init__(self, pickled: bytes, parts: dict[str, list[Any]]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._parts = parts

    def persistent_load(self, key: tuple[str, int]) -> Any:
        return self._parts[key[0]][key[1]]


def _same(value: Any) -> Any:
    return value


def _restore(wrapper: Any, state: dict[str, Any]) -> None:
    if "venv" in state:
        state["class_attributes"] = dict.fromkeys(dir(type(wrapper)))
    vars(wrapper).update(state)


def _place(values: list[Any], value: Any) -> int:
    for index, known in enumerate(values):
        if known is value:
            return index
    values.append(value)
    return len(values) - 1


def _name(layer: Any) -> str | None:
    """The class's name, unless it is the user's own. A subclass may do anything."""
    kind = type(layer)
    return kind.__name__ if kind.__module__.partition(".")[0] in _KNOWN_PACKAGES else None


def _inner(layer: Any) -> Any:
    if not hasattr(type(layer), "step"):
        return None
    attributes = getattr(layer, "__dict__", {})
    return attributes.get("venv", attributes.get("env"))


def _layers(env: Any) -> Iterator[Any]:
    """From the outside in."""
    yield env
    if (inner := _inner(env)) is not None:
        yield from _layers(inner)
    elif _name(env) in ("DummyVecEnv", "SyncVectorEnv"):
        for each in env.envs:
            yield from _layers(each)


def _call_worker(remote: Any, method: str) -> Any:
    return remote.env_method(method) if hasattr(remote, "env_method") else remote.call(method)


def _wrappers_in_worker(remote: Any) -> list[str]:
    names = re.findall(r"<(\w+)(?=<| instance>)", "".join(_call_worker(remote, "__str__")))
    return [name for name in names if name not in _TRANSPARENT]


def _ask_worker(remote: Any) -> tuple[Options | None, Network | None]:
    """The options and the network in another process, if it still runs."""
    if remote.closed:
        return None, None
    tasks = map(task_in, _call_worker(remote, "snapshot"))
    found = [task.parse(vars(task)) for task in tasks]
    for name in found[0].agent_keywords:
        values = zip(found, remote.get_attr(name), strict=True)
        found = [options.changed(**{name: value}) for options, value in values]
    return _common(found), remote.get_attr("network")[0]


def _common(found: list[Options]) -> Options:
    first, *others = map(shaping_keywords, found)
    for name in first:
        if any(other.get(name) != first[name] for other in others):
            raise InputError(f"the sub-environments differ in {name}. Pass just one as env=.")
    return found[0]
