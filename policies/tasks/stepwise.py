"""What our own Stable-Baselines3 algorithms share: an update after each step, and other layouts."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.type_aliases import MaybeCallback
from stable_baselines3.common.vec_env import VecEnv

from analytic.core.arrays import BoolArray, FloatArray

_WARM_UP_UPDATES = 50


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
