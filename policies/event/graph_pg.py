"""A policy gradient that learns from exact credit per channel, as a Stable-Baselines3 algorithm."""

from typing import Any, ClassVar, Self

import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, Schedule
from stable_baselines3.common.vec_env import VecEnv

from analytic.core.arrays import BoolArray, FloatArray
from analytic.event.scores import scores_for
from policies.event.collector import RolloutCollector, network_of
from policies.event.graph_policies import ChannelPolicy, Decision, GraphPolicy, MeanFieldPolicy
from policies.toolkit.trainer import StepwiseAlgorithm

LEARNING_RATE, TEMPERATURE = 3e-3, 0.15


class GraphPG(StepwiseAlgorithm):
    """A policy gradient (PG) that trains a graph neural network to allocate channels, at any size.

    It is a Stable-Baselines3 algorithm, with the usual `learn`, `predict`, `save` and `load`.
    It learns from the model's credit: what each channel adds to the whole network's reward rate.
    There is an update after every step, so about 2,000 / channels sub-environments suit it.

    Args:
        policy: "MeanFieldPolicy", which `train` uses, or "GraphPolicy". The first learns how
            channels slow each other, and all slices then settle on their channels over rounds of
            messages. The second is a stack of layers, after which each slice draws a set.
        env: A ranslice environment, single or vector, made with `observe_channels=True`.
        learning_rate: The peak, by default 0.003, which falls to 0 over `learn`; or a function of
            the progress left.
        temperature: How much it explores, by default 0.15. For "GraphPolicy" it is the first
            entropy bonus, over a channel's mean gain, and fades to 0.
        critic_trust: 0 weighs slices as the reward does, and 1 by the critic's flow values.
            The default suits "GraphPolicy". For "MeanFieldPolicy", `train` uses 0.4.
        policy_kwargs: `width` and `rounds` of messages, by default 16 and 10, or 4 rounds for
            "MeanFieldPolicy". That one takes up to five times as many on a small network.
        tensorboard_log: A folder for TensorBoard logs. By default none are written.
        verbose: 0 prints nothing, and 1 prints the logs.
        seed: Fixes the first weights, the draws and the traffic. By default they differ each time.
        device: Taken as in Stable-Baselines3, but it always runs on the CPU.

    Raises:
        InputError: If the environment has another action mode or reward, or hides the channels.

    Example:
        >>> from policies import GraphPG
        >>> from ranslice_gym.sb3 import RanSliceVecEnv
        >>> envs = RanSliceVecEnv(32, "hex-7", observe_channels=True)
        >>> model = GraphPG("MeanFieldPolicy", envs, critic_trust=0.4, seed=0).learn(320)
        >>> model.predict(envs.reset(), deterministic=True)[0].shape
        (32, 21)
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {
        "GraphPolicy": GraphPolicy,
        "MeanFieldPolicy": MeanFieldPolicy,
    }
    policy: ChannelPolicy

    def __init__(
        self,
        policy: str | type[BasePolicy],
        env: GymEnv | str | None,
        learning_rate: float | Schedule = LEARNING_RATE,
        temperature: float = TEMPERATURE,
        critic_trust: float = 0.6,
        policy_kwargs: dict[str, Any] | None = None,
        tensorboard_log: str | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: torch.device | str = "cpu",
        _init_setup_model: bool = True,
    ) -> None:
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
        self.temperature, self.critic_trust = temperature, critic_trust
        if _init_setup_model:
            self._setup_model()

    def _setup_model(self) -> None:
        self.device = torch.device("cpu")
        if self.env is not None:
            scenario, idle = network_of(self.env).scenario, self.env.get_attr("idle", 0)[0]
            self.policy_kwargs |= {"scenario": scenario.to_mapping(), "idle": idle}
        self._setup_lr_schedule()
        self.set_random_seed(self.seed)
        self.policy = self.policy_class(
            self.observation_space, self.action_space, **self.policy_kwargs
        )  # type: ignore[assignment]
        self._collector = None
        self.policy.generator = np.random.default_rng(self.seed)

    def learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int = 100,
        tb_log_name: str = "GraphPG",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        """Train, with an update after every step of the vector environment.

        Args:
            total_timesteps: Environment steps, summed over the sub-environments.
            callback: A Stable-Baselines3 callback or a list of them. By default none.
            log_interval: Updates between two logs.
            tb_log_name: The run's name in TensorBoard.
            reset_num_timesteps: Count steps from 0 again. Pass False to continue a run.
            progress_bar: Show Stable-Baselines3's progress bar.

        Returns:
            The model itself.
        """
        logging = reset_num_timesteps, tb_log_name, progress_bar
        return self._run(total_timesteps, callback, log_interval, *logging)

    def _collector_for(self, env: VecEnv) -> RolloutCollector:
        return RolloutCollector(env, self.critic_trust, self.policy.inputs_type)

    def _decide(self, collector: RolloutCollector, observations: FloatArray) -> tuple[Any, Any]:
        decision = self.policy.explore(collector, torch.from_numpy(observations), self.temperature)
        return scores_for(decision.chosen), decision

    def _update(
        self, collector: Any, decision: Decision, dones: BoolArray, infos: list[Any]
    ) -> None:
        dt_s = np.array([info["dt"] for info in infos])
        credit = collector.observe(decision.flows, decision.chosen, dt_s)
        temperature = self.temperature * self._current_progress_remaining
        self.policy.improve(collector, decision, credit, self._rate(), temperature)
        reassigned = decision.was_on & ~decision.chosen
        self.logger.record("train/reassigned_channels", reassigned.sum(1).mean())

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", *(f"policy.{name}" for name in self.policy.optimizers)], []
