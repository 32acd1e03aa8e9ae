"""What a user's environment puts between an agent and the network, and copies of it."""

import io
import pickle
import re
import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from analytic import InputError, Network
from policies.policy import is_torch_module
from ranslice_gym.registry import task_in
from ranslice_gym.rendering.renderer import Renderer
from ranslice_gym.sim.engine import Engine
from ranslice_gym.sim.options import Options
from ranslice_gym.team import Team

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
# What a simulator had: its options, its sub-environments and its limit on steps.
Hole = tuple[Options, int, int | None]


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

    @property
    def scalers(self) -> Sequence[Any]:
        """All wrappers that normalise observations, or in a template their statistics."""
        return self.template.scalers if self.template else self.normalisers

    @property
    def has_blank_statistics(self) -> bool:
        """Whether a wrapper normalises by statistics that have seen next to nothing."""
        # A reset alone adds an observation per sub-environment. A mean set by hand adds none.
        resets = max((scaler.num_envs for scaler in self.scalers), default=1)
        for obs_rms in (scaler.obs_rms for scaler in self.scalers):
            for statistics in obs_rms.values() if type(obs_rms) is dict else [obs_rms]:
                count = np.max(getattr(statistics, "count", np.inf))
                if count < resets + 1 and (count >= 1 or not np.any(statistics.mean)):
                    return True
        return False


def as_gymnasium(env: Any) -> Any:
    """A PettingZoo or Tianshou environment in Gymnasium's form. Any other stays as it is."""
    if hasattr(type(env), "agent_iter"):
        raise InputError("its agents act in turn. Pass PettingZoo's parallel form of it.")
    if _is_parallel(env):
        return _SharedPolicyEnv(env)
    if not type(env).__module__.startswith("tianshou."):
        return env
    if "obs_rms" in vars(env):
        inner = as_gymnasium(env.venv)
        return gym.wrappers.TransformObservation(inner, env.obs_rms.norm, None)
    inner = getattr(vars(env).get("workers", [None])[0], "env", None)
    if inner is None:
        raise InputError(f"{type(env).__name__} cannot be copied. Pass a function that makes one.")
    return inner


def _is_parallel(env: object) -> bool:
    return any(base.__name__ == "ParallelEnv" for base in type(env).__mro__)


class JointEnv(gym.Env):
    """A parallel environment whose observation and action are dictionaries, by agent."""

    def __init__(self, env: Any) -> None:
        self.env = env = env() if callable(env) else env
        if not _is_parallel(env):
            raise InputError(
                "A policy for each agent needs env=, a PettingZoo parallel environment."
            )
        self.observation_space, self.action_space = (
            gym.spaces.Dict({agent: space_of(agent) for agent in env.possible_agents})
            for space_of in (env.observation_space, env.action_space)
        )

    def reset(self, *, seed: int | None = None, options: object = None) -> tuple[dict, dict]:
        observations, self._infos = self.env.reset(seed=seed)
        return observations, {}

    def step(self, actions: Mapping[str, np.ndarray]) -> Any:
        observations, _, *ends, self._infos = self.env.step(actions)
        return observations, 0.0, *(any(end.values()) for end in ends), {}

    def action_masks(self) -> dict[str, np.ndarray]:
        return {name: np.concatenate(info["action_mask"]) > 0 for name, info in self._infos.items()}


class _SharedPolicyEnv(VectorEnv):
    """A parallel environment with a row for each agent, for a policy that all of them share."""

    def __init__(self, env: Any) -> None:
        self.env, self._agents = JointEnv(env), list(env.possible_agents)
        self.metadata, self.num_envs = {"autoreset_mode": AutoresetMode.DISABLED}, len(self._agents)
        first, *others = ((env.observation_space(a), env.action_space(a)) for a in self._agents)
        self.observation_space, self.action_space = first
        for agent, spaces in zip(self._agents[1:], others, strict=True):
            if spaces != first:
                raise InputError(
                    f'agents "{self._agents[0]}" and "{agent}" have different spaces, so they '
                    "cannot share a policy. Pad them alike with a wrapper, or give each its own."
                )

    def reset(self, *, seed: int | None = None, options: object = None) -> tuple[np.ndarray, dict]:
        return self._rows(self.env.reset(seed=seed)[0]), {}

    def step(self, actions: np.ndarray) -> Any:
        observations, *results = self.env.step(dict(zip(self._agents, actions, strict=True)))
        return self._rows(observations), *results

    def action_masks(self) -> np.ndarray:
        return self._rows(self.env.action_masks())

    def _rows(self, by_agent: Mapping[str, object]) -> np.ndarray:
        return np.array([by_agent[agent] for agent in self._agents])


def inspect_environment(env: object, advice: str) -> Wrapping:
    """Raises `InputError`, ending in `advice`, if it has wrappers that cannot be replayed."""
    layers = list(_layers(env))
    normalisers = tuple(
        layer for layer in reversed(layers) if _name(layer) == "VecNormalize" and layer.norm_obs
    )
    understood = (*_TRANSPARENT, *_REMOTE, "VecNormalize")
    others = [type(layer).__name__ for layer in layers if _name(layer) not in understood]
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
        options = _common([engine.options for engine in engines])
        return Wrapping(options, engines[0].network, normalisers)
    template = Template(env, advice)
    if not template.engines:
        return Wrapping(normalisers=normalisers)
    networks = sum(size for _, size, _ in template.engines)
    if template.size % networks if template.has_agents else template.size != networks:
        raise InputError(f"the environment must give one observation per network. {advice}")
    options = _common([options for options, *_ in template.engines])
    return Wrapping(options, template.network, normalisers, template)


class Template:
    """An environment with its wrappers, frozen, and with holes where its simulators were.

    Attributes:
        has_agents: A multi-agent form is in it, so a network may give an observation per agent.
        size: The observations that the environment gives at a time.
        scalers: The statistics of each wrapper that normalises observations. Copies freeze them.
    """

    def __init__(self, env: Any, advice: str) -> None:
        file = io.BytesIO()
        pickler = _Pickler(file)
        try:
            pickler.dump(env)
        except Exception as error:
            raise InputError(f"the environment cannot be copied ({error}). {advice}") from error
        engines = {key: part for key, part in pickler.held.items() if isinstance(part, Engine)}
        self._shared = {key: part for key, part in pickler.held.items() if key not in engines}
        self._pickled, self._holes = file.getvalue(), list(engines)
        self.engines: list[Hole] = [
            (engine.options, len(engine.state.flows), getattr(engine, "_max_steps", None))
            for engine in engines.values()
        ]
        self.has_agents, self.scalers = pickler.has_agents, pickler.scalers
        first = next(iter(engines.values()), None)
        self.network = first.network if first else None
        self.inner_spaces = first and (first.observation_space.shape[0], first.mode.space)
        self.is_batched = any(hasattr(type(env), name) for name in ("step_wait", "close_extras"))
        self.size = env.num_envs if self.is_batched else 1
        self.observation_space = getattr(env, "single_observation_space", env.observation_space)
        self.action_space = getattr(env, "single_action_space", env.action_space)

    def copy(self, network: Network, engines: Sequence[Engine]) -> Any:
        """A new environment around these engines."""
        parts = self._shared | dict(zip(self._holes, engines, strict=True))
        parts |= {"network": network, "renderer": Renderer(None)}
        return _Unpickler(self._pickled, parts).load()


class _Pickler(cloudpickle.Pickler):
    """Unlike `deepcopy`, it also copies closures, which may hold the inner environment."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.held: dict[int | str, object] = {}
        self.scalers: list[SimpleNamespace] = []
        self.has_agents = False

    def persistent_id(self, value: object) -> int | str | None:
        if isinstance(value, Network | Renderer):
            return "network" if isinstance(value, Network) else "renderer"
        if isinstance(value, (Engine, *_SHARED)) or is_torch_module(value):
            self.held[id(value)] = value
            return id(value)
        return None

    def reducer_override(self, value: Any) -> Any:
        self.has_agents |= isinstance(value, Team)
        inner = _inner(value)
        if inner is None:
            return super().reducer_override(value)
        if _name(value) in _ONLOOKERS:
            return _same, (inner,)
        # SB3's wrappers cannot be pickled whole in the usual way.
        state = dict(vars(value))
        state.pop("class_attributes", None)
        if "obs_rms" in state and state.get("norm_obs", True):
            num_envs = getattr(value, "num_envs", 1)
            self.scalers.append(SimpleNamespace(obs_rms=value.obs_rms, num_envs=num_envs))
        if "obs_rms" in state or "ret_rms" in state:
            state |= {key: False for key in ("training", "_update_running_mean") if key in state}
        return object.__new__, (type(value),), state, None, None, _restore


class _Unpickler(pickle.Unpickler):
    def __init__(self, pickled: bytes, parts: Mapping[int | str, object]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._parts = parts

    def persistent_load(self, key: int | str) -> object:
        return self._parts[key]


def _same(value: object) -> object:
    return value


def _restore(wrapper: object, state: dict[str, object]) -> None:
    if "venv" in state:
        state["class_attributes"] = dict.fromkeys(dir(type(wrapper)))
    vars(wrapper).update(state)


def _name(layer: object) -> str | None:
    """The class's name, unless it is the user's own. A subclass may do anything."""
    kind = type(layer)
    return kind.__name__ if kind.__module__.partition(".")[0] in _KNOWN_PACKAGES else None


def _inner(layer: object) -> object:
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
        for sub_environment in env.envs:
            yield from _layers(sub_environment)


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
    records = [task.parse(vars(task)) for task in tasks]
    for name in records[0].agent_keywords:
        values = zip(records, remote.get_attr(name), strict=True)
        records = [options.changed(**{name: value}) for options, value in values]
    return _common(records), remote.get_attr("network")[0]


def _common(records: list[Options]) -> Options:
    first, *others = map(Options.shaping_keywords, records)
    for name in first:
        if any(other.get(name) != first[name] for other in others):
            raise InputError(f"the sub-environments differ in {name}. Pass just one as env=.")
    return records[0]
