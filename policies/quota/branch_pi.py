"""Policy iteration by trials on copies of a state, as a Stable-Baselines3 algorithm."""

from typing import Any, ClassVar, Self

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, PyTorchObs, Schedule
from stable_baselines3.common.utils import update_learning_rate
from stable_baselines3.common.vec_env import VecEnv

from analytic.core.arrays import BoolArray, FloatArray
from analytic.core.errors import InputError, check_count
from analytic.network.network import Network
from policies.agents.quota.actor import BoundActor, SliceActor
from policies.quota.critic import Critic
from policies.quota.trials import Trials, engine_of, warmed_up
from policies.toolkit.trainer import TakingTurns
from ranslice_gym.quota.task import QuotaTask
from ranslice_gym.sb3 import TaskVecEnv

WIDTH, ROUNDS, LEARNING_RATE = 32, 1, 3e-3
# The actor waits for this many updates of the critic, or this share of a shorter run.
_HEAD_START, _MOST_HEAD_START = 100, 0.1
_ACTOR_NORM, _CRITIC_NORM = 1.0, 3.0


class SlicePolicy(BasePolicy):
    """Its actions are ratios, and are always its most preferred ones."""

    def __init__(
        self,
        observation_space: gym.Space[Any],
        action_space: gym.Space[Any],
        scenario: dict[str, Any],
        task: dict[str, Any],
        width: int = WIDTH,
        rounds: int = ROUNDS,
    ) -> None:
        super().__init__(observation_space, action_space)
        self._arguments = {"scenario": scenario, "task": task, "width": width, "rounds": rounds}
        self.actor, self.critic = SliceActor(width, rounds), Critic()
        # In a list, or the actor's weights would be saved twice.
        self._bound = [BoundActor(self.actor, Network(scenario), QuotaTask(**task))]
        self.optimizer = torch.optim.Adam(self.parameters(), betas=(0.9, 0.99), foreach=True)
        self.generator = np.random.default_rng()

    def _predict(self, observation: PyTorchObs, deterministic: bool = False) -> torch.Tensor:
        assert isinstance(observation, torch.Tensor)
        return self._bound[0](observation.float())

    def _get_constructor_parameters(self) -> dict[str, Any]:
        spaces = {"observation_space": self.observation_space, "action_space": self.action_space}
        return spaces | self._arguments


class BranchPI(TakingTurns):
    """Policy iteration (PI) that trains one neural network to set quotas from reports, at any size.

    It is a Stable-Baselines3 algorithm, with the usual `learn`, `predict`, `save` and `load`.
    Before each step it copies the simulator's state into branches, which get the same traffic.
    Each cell tries another ratio in one of them for a period, and a critic that sees every flow
    values the outcomes. The actor learns to prefer what gained, for the cell and for the slices
    that hear it. There is an update after every step, so about 2,000 / slices sub-environments
    suit it. Every sixth step is taken in a copy of the environment that starts congested.

    Args:
        policy: The kind of policy, of which there is one: "SlicePolicy".
        env: A `RanSliceQuotaVecEnv` that observes reports, with the reward "sla" or "cost".
        learning_rate: The peak, by default 0.003, which falls to 0 over `learn`; or a function of
            the progress left.
        gamma: The discount per period of what later flows cost.
        branches: Copies of each state. Each takes as long to simulate as the step itself.
        caution: The actor leaves one of the scenario's own ratios only where the gains of trying
            exceed the losses by this, in their natural logarithm. Training acts with half of it.
        policy_kwargs: `width` and `rounds` of messages, by default 32 and 1.
        tensorboard_log: A folder for TensorBoard logs. By default none are written.
        verbose: 0 prints nothing, and 1 prints the logs.
        seed: Fixes the first weights, the trials and the traffic. By default they differ each time.
        device: Taken as in Stable-Baselines3, but it always runs on the CPU.

    Raises:
        InputError: If the environment is of another kind, or has other actions or rewards.

    Example:
        >>> from policies import BranchPI
        >>> from ranslice_gym.sb3 import RanSliceQuotaVecEnv
        >>> envs = RanSliceQuotaVecEnv(32, "one-gnb", reward="sla", report_memory=16)
        >>> model = BranchPI("SlicePolicy", envs, seed=0).learn(320)
        >>> model.predict(envs.reset())[0].shape
        (32, 6)
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"SlicePolicy": SlicePolicy}
    policy: SlicePolicy
    _own_turns, _layouts_at_a_time, _steps_per_layout = 5, 1, 60

    def __init__(
        self,
        policy: str | type[BasePolicy],
        env: GymEnv | str | None,
        learning_rate: float | Schedule = LEARNING_RATE,
        gamma: float = 0.98,
        branches: int = 4,
        caution: float = 0.0,
        policy_kwargs: dict[str, Any] | None = None,
        tensorboard_log: str | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: torch.device | str = "cpu",
        _init_setup_model: bool = True,
    ) -> None:
        check_count("branches", branches, 2, 64)
        if not 0 <= gamma < 1:
            raise InputError(f"gamma must be at least 0 and below 1, not {gamma}.")
        super().__init__(
            policy,
            env,
            learning_rate,
            dict(policy_kwargs or {}),
            tensorboard_log=tensorboard_log,
            verbose=verbose,
            device=device,
            support_multi_env=True,
            seed=seed,
        )
        self.gamma, self.branches, self.caution = gamma, branches, caution
        if _init_setup_model:
            self._setup_model()

    def _setup_model(self) -> None:
        self.device = torch.device("cpu")
        if self.env is not None:
            engine = engine_of(self.env)
            scenario, task = engine.network.scenario.to_mapping(), dict(vars(engine.options.task))
            self.policy_kwargs |= {"scenario": scenario, "task": task}
        self._setup_lr_schedule()
        self.set_random_seed(self.seed)
        self.policy = SlicePolicy(self.observation_space, self.action_space, **self.policy_kwargs)
        self.policy.generator, self._collector = np.random.default_rng(self.seed), None

    def learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int = 100,
        tb_log_name: str = "BranchPI",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        """Train, with an update after every step of the vector environment.

        Args:
            total_timesteps: Environment steps, summed over the sub-environments. Those of the
                branches come on top.
            callback: A Stable-Baselines3 callback or a list of them. By default none.
            log_interval: Updates between two logs.
            tb_log_name: The run's name in TensorBoard.
            reset_num_timesteps: Count steps from 0 again. Pass False to continue a run.
            progress_bar: Show Stable-Baselines3's progress bar.

        Returns:
            The model itself.
        """
        # Its last state may be gone.
        self._collector, logging = None, (reset_num_timesteps, tb_log_name, progress_bar)
        return self._run(total_timesteps, callback, log_interval, *logging)

    def _new_layout(self) -> tuple[TaskVecEnv, Any]:
        assert self.env is not None
        engine = engine_of(self.env)
        env = TaskVecEnv(self.env.num_envs, engine.network.scenario, engine.options)
        return env, warmed_up(env, self.policy.generator, is_congested=True)

    def _collector_for(self, env: VecEnv) -> Trials:
        settings = self.branches, self.gamma, self.caution
        return Trials(env, self.policy.actor, self.policy.critic, *settings)

    def _decide(self, collector: Trials, observations: FloatArray) -> tuple[Any, Any]:
        return collector.decide(observations, self.policy.generator)

    def _update(self, collector: Any, decision: Any, dones: BoolArray, infos: list[Any]) -> None:
        policy, loss = self.policy, collector.critic_loss(dones)
        is_waiting = self._n_updates <= _HEAD_START
        if not is_waiting or self._current_progress_remaining < 1 - _MOST_HEAD_START:
            loss = loss + decision
        if not loss.requires_grad:
            return
        policy.zero_grad()
        loss.backward()
        for part, norm in ((policy.actor, _ACTOR_NORM), (policy.critic, _CRITIC_NORM)):
            torch.nn.utils.clip_grad_norm_(part.parameters(), norm)
        update_learning_rate(policy.optimizer, self._rate())
        policy.optimizer.step()
        self.logger.record("train/actor_loss", decision.item())
