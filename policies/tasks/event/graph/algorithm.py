"""A policy gradient with exact credit per slice, as a Stable-Baselines3 algorithm."""

from typing import Any, ClassVar, Self

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, PyTorchObs, Schedule
from stable_baselines3.common.utils import update_learning_rate
from stable_baselines3.common.vec_env import VecEnv

from analytic.allocation.scores import scores_for
from analytic.core.arrays import BoolArray, FloatArray
from analytic.network import Network
from policies.agents.message_passing import MessagePassingActor, as_scores
from policies.tasks.event.graph.channel_sets import ChannelSets
from policies.tasks.event.graph.collector import RolloutCollector, network_of
from policies.tasks.event.graph.muon import StackedMuon
from policies.tasks.stepwise import StepwiseAlgorithm

WIDTH, ROUNDS = 16, 10
LEARNING_RATE, TEMPERATURE = 3e-3, 0.15
_MATRIX_RATE_FACTOR = 5 / 3


class GraphPolicy(BasePolicy):
    """Its actions are channel scores. Unless deterministic, each slice draws its set."""

    def __init__(
        self,
        observation_space: gym.Space[Any],
        action_space: gym.Space[Any],
        scenario: dict[str, Any],
        idle: bool = False,
        width: int = WIDTH,
        rounds: int = ROUNDS,
    ) -> None:
        super().__init__(observation_space, action_space)
        self._arguments = {"scenario": scenario, "idle": idle, "width": width, "rounds": rounds}
        network = Network(scenario)
        self.coordinator = MessagePassingActor(width, rounds)
        self.coordinator.bind(network)
        self.generator, self._sets = (
            np.random.default_rng(),
            ChannelSets(network.channel_count, idle),
        )
        matrices = [p for p in self.coordinator.rounds.parameters() if p.ndim == 2]
        others = [p for p in self.parameters() if not any(p is matrix for matrix in matrices)]
        self.optimizer = torch.optim.Adam(others, betas=(0.9, 0.99))
        self.matrix_optimizer = StackedMuon(matrices, lr=0.0)

    def _predict(self, observation: PyTorchObs, deterministic: bool = False) -> torch.Tensor:
        assert isinstance(observation, torch.Tensor)
        logits = self.coordinator(observation.float())
        if deterministic:
            return torch.from_numpy(as_scores(logits.detach().numpy()))
        flows = self.coordinator.inputs.flows(observation).numpy()
        return torch.from_numpy(
            scores_for(self._sets.sample(_plain(logits), flows, self.generator))
        )

    def _get_constructor_parameters(self) -> dict[str, Any]:
        spaces = {"observation_space": self.observation_space, "action_space": self.action_space}
        return spaces | self._arguments


class GraphPG(StepwiseAlgorithm):
    """A policy gradient (PG) that trains a graph neural network to allocate channels, at any size.

    It is a Stable-Baselines3 algorithm, with the usual `learn`, `predict`, `save` and `load`.
    Each slice draws a set of channels. Given the others' draws, the model tells what each of its
    channels adds to the whole network's reward rate, so the gradient over all its sets is exact.
    There is an update after every step, so about 2,000 / channels sub-environments suit it.

    Args:
        policy: The kind of policy, of which there is one: "GraphPolicy".
        env: A ranslice environment, single or vector, made with `observe_channels=True`.
        learning_rate: The peak, by default 0.003, which falls to 0 over `learn`; or a function of
            the progress left.
        temperature: The first entropy bonus, over a channel's mean gain, by default 0.15. It fades
            to 0.
        critic_trust: 0 weighs slices as the reward does, and 1 by the critic's flow values.
        policy_kwargs: `width` and `rounds` of messages, by default 16 and 10.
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
        >>> model = GraphPG("GraphPolicy", envs, seed=0).learn(320)
        >>> model.predict(envs.reset(), deterministic=True)[0].shape
        (32, 21)
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"GraphPolicy": GraphPolicy}
    policy: GraphPolicy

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
        return RolloutCollector(env, self.critic_trust)

    def _decide(self, collector: RolloutCollector, observations: FloatArray) -> tuple[Any, Any]:
        logits = self.policy.coordinator(torch.from_numpy(observations), collector.inputs)
        flows = collector.inputs.flows(torch.from_numpy(observations)).numpy()
        chosen = collector.sets.sample(_plain(logits), flows, self.policy.generator)
        was_on = observations[:, collector.inputs.on_entries] > 0
        return scores_for(chosen), (logits, flows, was_on, chosen)

    def _update(self, collector: Any, decision: Any, dones: BoolArray, infos: list[Any]) -> None:
        logits, flows, was_on, chosen = decision
        payoffs = collector.payoffs(flows, was_on, chosen, np.array([i["dt"] for i in infos]))
        # The entropy's gradient is that of a payoff of minus the logit.
        payoffs -= self.temperature * self._current_progress_remaining * _plain(logits)
        self._ascend(logits, collector.sets.gradient(_plain(logits), flows, payoffs))
        self.logger.record("train/reassigned_channels", (was_on & ~chosen).sum(1).mean())

    def _ascend(self, logits: torch.Tensor, gradient: FloatArray) -> None:
        policy, rate = self.policy, self._rate()
        policy.zero_grad()
        logits.backward(torch.from_numpy(gradient * (-100 / gradient.size)))
        torch.nn.utils.clip_grad_norm_(policy.parameters(), 1.0, foreach=True)
        for optimizer, factor in (
            (policy.optimizer, 1),
            (policy.matrix_optimizer, _MATRIX_RATE_FACTOR),
        ):
            update_learning_rate(optimizer, factor * rate)
            optimizer.step()

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "policy.optimizer", "policy.matrix_optimizer"], []


def _plain(logits: torch.Tensor) -> FloatArray:
    return logits.detach().numpy().astype(float, order="C")
