"""SB3's algorithms with the settings that work here, and the agent inside each."""

import inspect
import math
import typing
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

import pydantic
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN, PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from torch import nn

from analytic import InputError
from analytic.core.errors import check_choice
from policies.agents.agent import NetworkShape
from policies.toolkit.config import Keywords, TrainingConfig
from ranslice_gym.sb3 import TaskVecEnv

Config = TypeVar("Config", bound=TrainingConfig)

_CLASSES = {"ppo": PPO, "a2c": A2C, "sac": SAC, "maskable-ppo": MaskablePPO, "dqn": DQN}
# Fresh samples are cheap here, so few passes over each and high learning rates use the time best.
_LEARNING_RATE, _PPO = 2e-3, {"batch_size": 512, "n_epochs": 2}
_SETTINGS: dict[str, Mapping[str, object]] = {
    "ppo": _PPO,
    "a2c": {"n_steps": 4, "normalize_advantage": True, "use_rms_prop": False},
    "sac": {"buffer_size": 100_000, "learning_starts": 2_000, "ent_coef": "auto_0.05"},
    "maskable-ppo": _PPO | {"ent_coef": 0.02},
    "dqn": {
        "buffer_size": 200_000,
        "learning_starts": 2_000,
        "batch_size": 512,
        "train_freq": 1,
        "exploration_fraction": 0.5,
        "exploration_final_eps": 0.5,
    },
}
# The width of a critic, and that of an MLP beyond which the learning rate falls in proportion.
VALUE_WIDTH, USUAL_WIDTH = 64, 128
# An agent that starts out trained would forget it at a beginner's learning rate.
_FINE_TUNING_FACTOR = 0.3
# Arguments that the run sets itself, or that would change what the saved agent computes.
_RESERVED = {
    *("policy", "env", "seed", "device", "verbose", "tensorboard_log", "policy_kwargs"),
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


class Trainer(ABC, Generic[Config]):
    """Makes a run's model. Making one checks the hyperparameters' names and values.

    Attributes:
        given: The hyperparameters that are arguments of the algorithm.
        rate_factor: On the usual learning rate.
    """

    def __init__(self, config: Config) -> None:
        self.config = config
        self.algorithm = self._algorithm()
        self.rate_factor = _FINE_TUNING_FACTOR if config.settings["start_from"] else 1.0
        arguments = inspect.signature(self.algorithm).parameters.items()
        kinds = {name: argument.annotation for name, argument in arguments if name not in _RESERVED}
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
    def _tuned(self, env: VecEnv, settings: Keywords) -> Mapping[str, object]:
        """What the task changes of the algorithm's usual `settings`."""

    def _algorithm(self) -> Callable[..., BaseAlgorithm]:
        return _CLASSES[self.config.algo]

    def model(self, env: VecEnv) -> BaseAlgorithm:
        config, hidden = self.config, [self.shape.width] * self.shape.depth
        policy = {"activation_fn": nn.ReLU, "net_arch": hidden}
        if config.algo in ("ppo", "a2c", "maskable-ppo"):
            policy["net_arch"] = {"pi": hidden, "vf": [VALUE_WIDTH] * 2}
        settings: dict[str, Any] = {"learning_rate": _LEARNING_RATE, **_SETTINGS[config.algo]}
        settings |= {"policy": "MlpPolicy", "policy_kwargs": policy}
        settings |= self._tuned(env, settings)
        settings["learning_rate"] *= self.rate_factor * min(1, USUAL_WIDTH / self.shape.width)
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

    def _stepwise_model(self, policy: str, env: VecEnv, **usual: float) -> BaseAlgorithm:
        """A `StepwiseAlgorithm`. The run's hyperparameters override the `usual` ones."""
        sizes = {"width": self.shape.width, "rounds": self.shape.depth}
        settings = usual | self.given
        return self.algorithm(policy, env, policy_kwargs=sizes, seed=self.config.seed, **settings)

    def acting_module(self, model: BaseAlgorithm) -> nn.Module:
        """The part of the model that acts. It shares the model's weights."""
        if isinstance(model, SAC):
            return nn.Sequential(*model.actor.latent_pi, model.actor.mu)
        if isinstance(model, DQN):
            return model.q_net.q_net
        assert isinstance(model, PPO | A2C | MaskablePPO)
        return nn.Sequential(*model.policy.mlp_extractor.policy_net, model.policy.action_net)


def _checked(name: str, value: object, kind: type) -> object:
    """As the type that the algorithm declares. A run stores it, so it cannot be a function."""
    try:
        if callable(value):
            raise ValueError(name)
        value = pydantic.TypeAdapter(kind).validate_python(value)
    except ValueError:
        kinds = typing.get_args(kind) or [kind]
        wanted = " or ".join(k.__name__ for k in kinds if k in (int, float, bool, str))
        raise InputError(f"hyperparameter {name}: expected {wanted}, not {value!r}.") from None
    least, most = _RANGES.get(name, (0, math.inf))
    if isinstance(value, int | float) and not (least <= value <= most and math.isfinite(value)):
        raise InputError(f"hyperparameter {name} must be from {least} to {most}, not {value}.")
    return value
