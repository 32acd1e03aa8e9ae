"""What `GraphPG` and `BranchPI` share: an update after every step, and taking turns."""

import base64
import io
import json
import pickle
import zipfile
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import nullcontext, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.save_util import open_path
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback
from stable_baselines3.common.vec_env import VecEnv

from analytic.core.arrays import BoolArray, FloatArray

# The learning rate rises over these first updates, while the optimisers' averages are still poor.
_WARM_UP_UPDATES = 50


class StepwisePolicy(BasePolicy):
    """It is made from its spaces and from plain `arguments`, which its `save` stores."""

    # The names of the attributes that hold them.
    optimizers: ClassVar[tuple[str, ...]] = ("optimizer",)
    # On the algorithm's learning rate, for each of their groups of weights.
    rate_factors: ClassVar[tuple[float, ...]] = (1,)

    def __init__(
        self, observation_space: gym.spaces.Box, action_space: gym.spaces.Box, **arguments: object
    ) -> None:
        super().__init__(observation_space, action_space)
        self._arguments, self.generator = arguments, np.random.default_rng()

    def descend(self, rate: float) -> None:
        """Take one step along the gradients."""
        optimizers = [getattr(self, name) for name in self.optimizers]
        groups = [group for optimizer in optimizers for group in optimizer.param_groups]
        for group, factor in zip(groups, self.rate_factors, strict=True):
            group["lr"] = factor * rate
        for optimizer in optimizers:
            optimizer.step()

    def _get_constructor_parameters(self) -> dict[str, object]:
        spaces = {"observation_space": self.observation_space, "action_space": self.action_space}
        return spaces | self._arguments


class _HasEnv(Protocol):
    env: VecEnv


# One vector environment, with what learning from it needs; and what an update needs of a step.
Collector = TypeVar("Collector", bound=_HasEnv)
Step = TypeVar("Step")


class _PolicyUnpickler(pickle.Unpickler):
    """Finds this package's policies by name, whatever file they were in when they were pickled."""

    def __init__(self, content: bytes, classes: Mapping[str, type]) -> None:
        super().__init__(io.BytesIO(content))
        self._classes = classes

    def find_class(self, module: str, name: str) -> type:
        if module.startswith("policies.") and name in self._classes:
            return self._classes[name]
        return super().find_class(module, name)


class StepwiseAlgorithm(BaseAlgorithm, Generic[Collector, Step]):
    policy: StepwisePolicy
    _collector: Collector | None = None

    def __init__(self, *arguments: Any) -> None:
        """They are the first four of Stable-Baselines3's, and then three that go by name."""
        named = dict(zip(("tensorboard_log", "verbose", "seed"), arguments[4:], strict=True))
        named.update(device="cpu", support_multi_env=True)
        super().__init__(*arguments[:4], **named)

    @abstractmethod
    def _policy_arguments(self, env: VecEnv) -> dict[str, object]:
        """What the policy must know of the environment. Raises `InputError` for a wrong one."""

    @abstractmethod
    def _collector_for(self, env: VecEnv) -> Collector: ...

    @abstractmethod
    def _decide(self, collector: Collector, observations: FloatArray) -> tuple[FloatArray, Step]:
        """The actions, and what `_update` needs of this decision."""

    @abstractmethod
    def _update(
        self, collector: Collector, step: Step, dones: BoolArray, infos: list[dict]
    ) -> None: ...

    def _setup_model(self) -> None:
        self.device, self._collector = torch.device("cpu"), None
        if self.env is not None:
            self.policy_kwargs = self.policy_kwargs | self._policy_arguments(self.env)
        self._setup_lr_schedule()
        self.set_random_seed(self.seed)
        policy = self.policy_class(self.observation_space, self.action_space, **self.policy_kwargs)
        assert isinstance(policy, StepwisePolicy)
        self.policy, policy.generator = policy, np.random.default_rng(self.seed)

    @classmethod
    def load(
        cls,
        path: str | Path | io.BufferedIOBase,
        env: GymEnv | None = None,
        device: torch.device | str = "auto",
        custom_objects: dict[str, Any] | None = None,
        *arguments: Any,
        **keywords: Any,
    ) -> Self:
        """Load a model that `save` wrote, in this release or in an earlier one.

        The arguments are Stable-Baselines3's, but it runs on the CPU whatever the `device`.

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
        """Seed torch, the environment and the algorithm's own draws. None changes nothing."""
        super().set_random_seed(seed)
        if seed is not None and hasattr(self, "policy"):
            self.policy.generator = np.random.default_rng(seed)

    def learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int = 100,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        """Train, with an update after every step of the vector environment.

        The arguments are Stable-Baselines3's. `total_timesteps` is summed over the
        sub-environments, and `BranchPI`'s branches come on top. `log_interval` counts updates.
        """
        name = tb_log_name or type(self).__name__
        total_timesteps, callback = self._setup_learn(
            total_timesteps, callback, reset_num_timesteps, name, progress_bar
        )
        callback.on_training_start(locals(), globals())
        while self.num_timesteps < total_timesteps:
            self._update_current_progress_remaining(self.num_timesteps, total_timesteps)
            collector, observations = self._next_collector()
            callback.on_rollout_start()
            actions, step = self._decide(collector, observations)
            new_obs, rewards, dones, infos = collector.env.step(actions)
            self._keep(collector, np.asarray(new_obs))
            self.num_timesteps += collector.env.num_envs
            self._update_info_buffer(infos, dones)
            callback.update_locals(locals())
            if not callback.on_step():
                break
            callback.on_rollout_end()
            self._n_updates += 1
            self._update(collector, step, dones, infos)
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
        """A constant learning rate holds for a third of the run, and then falls to 0."""
        left = self._current_progress_remaining
        rate = self.lr_schedule(left) * min(1, self._n_updates / _WARM_UP_UPDATES)
        return rate * (1 if callable(self.learning_rate) else min(1, 1.5 * left))

    def _next_collector(self) -> tuple[Collector, FloatArray]:
        assert self.env is not None
        assert isinstance(self._last_obs, np.ndarray)
        if self._collector is None or self._collector.env is not self.env:
            self._collector = self._collector_for(self.env)
        return self._collector, self._last_obs

    def _keep(self, collector: Collector, observations: FloatArray) -> None:
        self._last_obs = observations

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_collector", "_pool", "_layouts", "_lessons"]


class TakingTurns(StepwiseAlgorithm[Collector, Step]):
    """Its own environment, which gives the learning curve, takes turns with layouts that it makes.

    In a round it has `_own_turns`, and each layout has one.
    """

    _own_turns: ClassVar[int] = 1
    _layouts_at_a_time: ClassVar[int] = 16
    _steps_per_layout: ClassVar[int]
    _layouts: Iterator[Any] | None = None

    @abstractmethod
    def _new_layout(self) -> tuple[VecEnv, FloatArray]:
        """An environment that has filled up with flows, and its observations."""

    @cached_property
    def _pool(self) -> dict[int, tuple[Collector, FloatArray]]:
        return {}

    def _next_collector(self) -> tuple[Collector, FloatArray]:
        count, steps = self._layouts_at_a_time, self._steps_per_layout
        rounds, place = divmod(self._n_updates, count + self._own_turns)
        self._turn = max(place + 1 - self._own_turns, 0)
        if self._turn == 0:
            return super()._next_collector()
        if (rounds + self._turn * steps // count) % steps == 0 or self._turn not in self._pool:
            env, observations = self._new_layout()
            self._pool[self._turn] = self._collector_for(env), observations
        return self._pool[self._turn]

    def _keep(self, collector: Collector, observations: FloatArray) -> None:
        if self._turn == 0:
            super()._keep(collector, observations)
        else:
            self._pool[self._turn] = collector, observations
