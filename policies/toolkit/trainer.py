"""SB3's algorithms with the settings that work here, and the agent inside each."""

import base64
import inspect
import io
import json
import math
import pickle
import typing
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pydantic
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN, PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import open_path
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from torch import nn

from analytic.core.arrays import BoolArray, FloatArray
from analytic.core.errors import InputError, check_choice
from policies.agents.architectures import NetworkShape
from ranslice_gym.sb3 import TaskVecEnv

_CLASSES: dict[str, Any] = {
    "ppo": PPO,
    "a2c": A2C,
    "sac": SAC,
    "maskable-ppo": MaskablePPO,
    "dqn": DQN,
}
_PPO, ROLLOUT = {"batch_size": 512, "n_epochs": 2}, 4096
_SETTINGS: dict[str, dict[str, Any]] = {
    "ppo": _PPO | {"learning_rate": 2e-3},
    "a2c": {
        "n_steps": 4,
        "normalize_advantage": True,
        "use_rms_prop": False,
        "learning_rate": 2e-3,
    },
    "sac": {
        "learning_rate": 2e-3,
        "buffer_size": 100_000,
        "learning_starts": 2_000,
        "ent_coef": "auto_0.05",
    },
    "maskable-ppo": _PPO | {"learning_rate": 2e-3, "ent_coef": 0.02},
    "dqn": {
        "learning_rate": 2e-3,
        "buffer_size": 200_000,
        "learning_starts": 2_000,
        "batch_size": 512,
        "train_freq": 1,
        "exploration_fraction": 0.5,
        "exploration_final_eps": 0.5,
    },
}
VALUE_WIDTH, NARROW = 64, 128
_FINE_TUNING_FACTOR = 0.3
# Arguments that the run sets itself, or that would change what the saved agent computes.
_RESERVED = {
    *("self", "policy", "env", "seed", "device", "verbose", "tensorboard_log", "policy_kwargs"),
    *("stats_window_size", "use_sde", "sde_sample_freq", "use_sde_at_warmup", "action_noise"),
    *("rollout_buffer_class", "rollout_buffer_kwargs", "replay_buffer_class"),
    *("replay_buffer_kwargs", "optimize_memory_usage", "_init_setup_model"),
}
_SIZES = {"n_envs": (1, 100_000), "width": (1, 4096), "depth": (1, 16)}
_SHARES = ("gamma", "gae_lambda", "tau", "critic_trust", "exploration_fraction")
_RANGES = (
    _SIZES
    | dict.fromkeys((*_SHARES, "exploration_initial_eps", "exploration_final_eps"), (0, 1))
    | dict.fromkeys(("n_steps", "batch_size", "n_epochs", "buffer_size"), (1, 10**8))
    | {"branches": (2, 64)}
    | {"gradient_steps": (-1, math.inf), "target_entropy": (-math.inf, math.inf)}
)


class RewardWrapper(VecEnvWrapper):
    """It gives the algorithm its reward, and keeps the environment's own for the learning curve."""

    _total_reward = _total_s = 0.0

    def take_return_per_second(self) -> float | None:
        """The environment's mean reward since the last call."""
        rate = self._total_reward / self._total_s if self._total_s else None
        self._total_reward = self._total_s = 0.0
        return rate

    def review(self, violations: float) -> None:
        """Called now and then under a constraint, with the agent's share of SLA violations."""


class Trainer(ABC):
    """Makes a run's model. Making one checks the hyperparameters' names and values.

    Attributes:
        given: The hyperparameters that are arguments of the algorithm.
        rate_factor: An agent that starts out trained would forget it at a beginner's learning rate.
    """

    def __init__(self, config: Any) -> None:
        self.config, self.algorithm = config, self._algorithm(config)
        self.rate_factor = _FINE_TUNING_FACTOR if config.settings["start_from"] else 1.0
        arguments = inspect.signature(self.algorithm.__init__).parameters.items()
        kinds = {name: own.annotation for name, own in arguments if name not in _RESERVED}
        kinds |= dict.fromkeys(_SIZES, int)
        given = {}
        for name, value in config.hyperparameters.items():
            check_choice(f"hyperparameter of {config.algo}:", name, kinds)
            given[name] = _checked(name, value, kinds[name])
        self.given = {name: value for name, value in given.items() if name not in _SIZES}
        sizes = {name: given[name] for name in given.keys() & {"width", "depth"}}
        self.shape = self._shape().model_copy(update=sizes)

    @abstractmethod
    def wrapped(self, env: TaskVecEnv) -> RewardWrapper:
        """The environment as the algorithm sees it."""

    @abstractmethod
    def _shape(self) -> NetworkShape: ...

    @abstractmethod
    def _tuned(self, env: VecEnv, settings: dict[str, Any]) -> dict[str, Any]:
        """What the task changes of the algorithm's usual `settings`."""

    def _algorithm(self, config: Any) -> Any:
        return _CLASSES[config.algo]

    def model(self, env: VecEnv) -> BaseAlgorithm:
        config, hidden = self.config, [self.shape.width] * self.shape.depth
        policy: dict[str, Any] = {"activation_fn": nn.ReLU, "net_arch": hidden}
        if config.algo in ("ppo", "a2c", "maskable-ppo"):
            policy["net_arch"] = {"pi": hidden, "vf": [VALUE_WIDTH] * 2}
        settings = dict(_SETTINGS[config.algo])
        settings |= {"policy": "MlpPolicy", "policy_kwargs": policy}
        settings |= self._tuned(env, settings)
        settings["learning_rate"] *= self.rate_factor * min(1, NARROW / self.shape.width)
        if config.algo == "ppo" and torch.__version__ >= "2.4":
            settings["policy_kwargs"]["optimizer_kwargs"] = {"eps": 1e-5, "fused": True}
        settings |= {"gamma": config.discount} | self.given
        if "n_epochs" in settings and "batch_size" not in self.given:
            # Batches of the usual size or more, which divide whatever rollout was asked for.
            rollout = settings["n_steps"] * env.num_envs
            counts = range(max(rollout // settings["batch_size"], 1), 0, -1)
            settings["batch_size"] = rollout // next(n for n in counts if rollout % n == 0)
        peak_rate = settings["learning_rate"]
        settings["learning_rate"] = lambda remaining: peak_rate * max(remaining, 0.02)
        try:
            return self.algorithm(env=env, seed=config.seed, device="cpu", **settings)
        except (AssertionError, ValueError) as error:
            if not config.hyperparameters:
                raise
            raise InputError(f"{config.algo} refuses these hyperparameters: {error}") from None

    def acting_module(self, model: BaseAlgorithm) -> nn.Module:
        """The part of the model that acts. It shares the model's weights."""
        policy: Any = model.policy
        if self.config.algo == "sac":
            return nn.Sequential(*policy.actor.latent_pi, policy.actor.mu)
        if self.config.algo == "dqn":
            return policy.q_net.q_net
        return nn.Sequential(*policy.mlp_extractor.policy_net, policy.action_net)


def _checked(name: str, value: Any, kind: Any) -> Any:
    """As the type that the algorithm declares. A run stores it, so it cannot be a function."""
    try:
        if callable(value):
            raise ValueError(name)
        value = pydantic.TypeAdapter(kind).validate_python(value)
    except ValueError:
        kinds = [getattr(own, "__name__", "") for own in typing.get_args(kind) or [kind]]
        wanted = " or ".join(own for own in kinds if own in ("int", "float", "bool", "str"))
        raise InputError(f"hyperparameter {name}: expected {wanted}, not {value!r}.") from None
    least, most = _RANGES.get(name, (0, math.inf))
    if isinstance(value, int | float) and not (least <= value <= most and math.isfinite(value)):
        raise InputError(f"hyperparameter {name} must be from {least} to {most}, not {value}.")
    return value


_WARM_UP_UPDATES = 50


class _PolicyUnpickler(pickle.Unpickler):
    """Finds this package's policies by name, whatever file they were in when they were pickled."""

    def __init__(self, content: bytes, classes: Mapping[str, type]) -> None:
        super().__init__(io.BytesIO(content))
        self._classes = classes

    def find_class(self, module: str, name: str) -> type:
        if module.startswith("policies.") and name in self._classes:
            return self._classes[name]
        return super().find_class(module, name)


class StepwiseAlgorithm(BaseAlgorithm):
    """A *collector* is one vector environment, as its `env`, with what learning from it needs."""

    policy: Any
    _collector: Any = None

    @abstractmethod
    def _collector_for(self, env: VecEnv) -> Any: ...

    @abstractmethod
    def _decide(self, collector: Any, observations: FloatArray) -> tuple[FloatArray, Any]:
        """The actions, and what `_update` needs of this decision."""

    @abstractmethod
    def _update(
        self, collector: Any, decision: Any, dones: BoolArray, infos: list[Any]
    ) -> None: ...

    @classmethod
    def load(  # type: ignore[override]
        cls,
        path: str | Path | io.BufferedIOBase,
        env: GymEnv | None = None,
        device: torch.device | str = "auto",
        custom_objects: dict[str, Any] | None = None,
        *arguments: Any,
        **keywords: Any,
    ) -> Self:
        """Load a model that `save` wrote, in this release or in an earlier one.

        Args:
            path: The zip file, or an open file.
            env: The environment to learn on. A model that only predicts needs none.
            device: Taken as in Stable-Baselines3, but it always runs on the CPU.
            custom_objects: Replacements for what the file holds, by name. By default none.
            *arguments: The rest of Stable-Baselines3's `load`.
            **keywords: The same by name, and attributes to change.

        Returns:
            The model.

        Raises:
            ValueError: If the file is no zip file, or the environment has other spaces.
        """
        replaced, file = dict(custom_objects or {}), open_path(path, "r", suffix="zip")
        # A caller's file stays open, and SB3 says what is wrong with a damaged one.
        with nullcontext() if file is path else file, suppress(zipfile.BadZipFile):
            if "policy_class" not in replaced:
                stored = json.loads(zipfile.ZipFile(file).read("data"))["policy_class"]
                content = base64.b64decode(stored[":serialized:"])
                replaced["policy_class"] = _PolicyUnpickler(content, cls.policy_aliases).load()
        return super().load(path, env, device, replaced, *arguments, **keywords)

    def set_random_seed(self, seed: int | None = None) -> None:
        """Seed torch, the environment and the algorithm's own draws.

        Args:
            seed: The seed. None changes nothing.
        """
        super().set_random_seed(seed)
        if seed is not None and hasattr(self, "policy"):
            self.policy.generator = np.random.default_rng(seed)

    def _run(
        self, total_timesteps: int, callback: MaybeCallback, log_interval: int, *logging: Any
    ) -> Self:
        """`logging` is the rest of `_setup_learn`'s arguments."""
        total_timesteps, callback = self._setup_learn(total_timesteps, callback, *logging)
        callback.on_training_start(locals(), globals())
        while self.num_timesteps < total_timesteps:
            self._update_current_progress_remaining(self.num_timesteps, total_timesteps)
            collector, observations = self._next_collector()
            callback.on_rollout_start()
            actions, decision = self._decide(collector, observations)
            new_obs, rewards, dones, infos = collector.env.step(actions)
            self._keep(collector, new_obs)
            self.num_timesteps += collector.env.num_envs
            self._update_info_buffer(infos, dones)
            callback.update_locals(locals())
            if not callback.on_step():
                break
            callback.on_rollout_end()
            self._n_updates += 1
            self._update(collector, decision, dones, infos)
            if log_interval and self._n_updates % log_interval == 0:
                self.dump_logs()
        callback.on_training_end()
        return self

    def dump_logs(self) -> None:
        """Write the mean return, the updates, the learning rate and the steps to the logger."""
        if self.ep_info_buffer:
            returns = [episode["r"] for episode in self.ep_info_buffer]
            self.logger.record("rollout/ep_rew_mean", float(np.mean(returns)))
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
        self.logger.record("train/learning_rate", self.policy.optimizer.param_groups[0]["lr"])
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(self.num_timesteps)

    def _rate(self) -> float:
        left = self._current_progress_remaining
        rate = self.lr_schedule(left) * min(1, self._n_updates / _WARM_UP_UPDATES)
        return rate * (1 if callable(self.learning_rate) else min(1, 1.5 * left))

    def _next_collector(self) -> tuple[Any, FloatArray]:
        assert self.env is not None
        assert isinstance(self._last_obs, np.ndarray)
        if self._collector is None or self._collector.env is not self.env:
            self._collector = self._collector_for(self.env)
        return self._collector, self._last_obs

    def _keep(self, collector: Any, observations: Any) -> None:
        self._last_obs = observations

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_collector"]


class TakingTurns(StepwiseAlgorithm):
    """Its own environment, which gives the learning curve, takes turns with layouts that it makes.

    Attributes:
        _own_turns: Those of its own environment in every round. Each layout has one.
        _steps_per_layout: Each stays for this many of its own steps.
    """

    _own_turns: ClassVar[int] = 1
    _layouts_at_a_time: ClassVar[int] = 16
    _steps_per_layout: ClassVar[int]
    _scenarios: Any = None

    @abstractmethod
    def _new_layout(self) -> tuple[VecEnv, Any]:
        """An environment that has filled up with flows, and its observations."""

    @cached_property
    def _pool(self) -> dict[int, tuple[Any, Any]]:
        return {}

    def _next_collector(self) -> tuple[Any, FloatArray]:
        count, steps = self._layouts_at_a_time, self._steps_per_layout
        rounds, place = divmod(self._n_updates, count + self._own_turns)
        self._turn = max(place + 1 - self._own_turns, 0)
        if self._turn == 0:
            return super()._next_collector()
        if (rounds + self._turn * steps // count) % steps == 0 or self._turn not in self._pool:
            env, observations = self._new_layout()
            self._pool[self._turn] = self._collector_for(env), observations
        return self._pool[self._turn]

    def _keep(self, collector: Any, observations: Any) -> None:
        if self._turn == 0:
            super()._keep(collector, observations)
        else:
            self._pool[self._turn] = collector, observations

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_pool", "_scenarios"]
