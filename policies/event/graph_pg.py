"""A policy gradient that learns from exact credit per channel, as a Stable-Baselines3 algorithm."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, PyTorchObs, Schedule
from stable_baselines3.common.vec_env import VecEnv

from analytic import Network
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.event.graph import Credit
from analytic.event.scores import active_channels, scores_for
from policies.agents.event.inputs import ChannelInputs, as_scores
from policies.agents.event.mean_field import SCHEDULE_SIZE, FieldInputs, MeanFieldActor
from policies.agents.event.mean_field_rounds import CompiledField
from policies.agents.event.message_passing import MessageInputs, MessagePassingActor
from policies.event.channel_sets import ChannelSets
from policies.event.collector import RolloutCollector, network_of
from policies.toolkit.stepwise import StepwiseAlgorithm, StepwisePolicy

LEARNING_RATE, TEMPERATURE, WIDTH = 3e-3, 0.15, 16
# The noise on the schedule, over the temperature, and that of a random prediction.
_NOISE_PER_TEMPERATURE, _PREDICTION_NOISE = 1.6, 0.25
# Every channel of a state is a sample for the fit, so one state in so many is enough.
_STATES_PER_FITTED = 4
# Muon's momentum, and its polynomial that drives singular values towards 1 (Jordan et al., 2024).
_MOMENTUM = 0.95
_COEFFICIENTS, _ITERATIONS = (3.4445, -4.775, 2.0315), 5


class _Decision(NamedTuple):
    """`backward` finds the gradients, given its credit and the temperature that is left."""

    flows: IntArray
    was_on: BoolArray
    chosen: BoolArray
    backward: Callable[[Credit, float], None]


class _ChannelPolicy(StepwisePolicy):
    """Its actions are channel scores. Stored weights call its neural network `coordinator`."""

    critic_trust: ClassVar[float]
    usual_rounds: ClassVar[int]
    inputs_type: ClassVar[type[ChannelInputs]]
    coordinator: torch.nn.Module

    def __init__(
        self,
        observation_space: gym.spaces.Box,
        action_space: gym.spaces.Box,
        scenario: dict[str, object],
        idle: bool = False,
        width: int = WIDTH,
        rounds: int | None = None,
    ) -> None:
        rounds = self.usual_rounds if rounds is None else rounds
        spaces = observation_space, action_space
        super().__init__(*spaces, scenario=scenario, idle=idle, width=width, rounds=rounds)
        self._idle = idle
        self._build(Network(scenario), width, rounds)

    @abstractmethod
    def _build(self, network: Network, width: int, rounds: int) -> None:
        """Make the neural network and the optimisers."""

    @abstractmethod
    def explore(
        self, collector: RolloutCollector, observations: torch.Tensor, temperature: float
    ) -> _Decision: ...


class MeanFieldPolicy(_ChannelPolicy):
    """Unless deterministic, each state gets a schedule with noise of its own."""

    usual_rounds, inputs_type = 4, FieldInputs
    # It follows its flow values closely, and on a few cells the critic's are steep.
    critic_trust = 0.4
    # For the fitted layers and for the schedule.
    rate_factors = 4, 5
    coordinator: MeanFieldActor

    def _build(self, network: Network, width: int, rounds: int) -> None:
        self.coordinator = actor = MeanFieldActor(width, rounds)
        self._inputs = FieldInputs(network)
        fitted = [weights for weights in actor.parameters() if weights is not actor.schedule]
        groups = [{"params": fitted}, {"params": [actor.schedule]}]
        self.optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99), foreach=True)

    def _predict(self, observation: PyTorchObs, deterministic: bool = False) -> torch.Tensor:
        assert isinstance(observation, torch.Tensor)
        compiled = CompiledField(self.coordinator, self._inputs, self._idle)
        given = observation.float().contiguous().numpy()
        if deterministic:
            return torch.from_numpy(as_scores(compiled(given)))
        noise = self.generator.normal(0, _PREDICTION_NOISE, (len(given), SCHEDULE_SIZE))
        return torch.from_numpy(as_scores(compiled.with_noise(given, noise)))

    def explore(
        self, collector: RolloutCollector, observations: torch.Tensor, temperature: float
    ) -> _Decision:
        """Each state is decided twice, with opposite noise. The first decision is taken."""
        inputs, given = collector.inputs, observations.numpy()
        self.coordinator.staying_worth.fill_(collector.staying_worth)
        compiled = CompiledField(self.coordinator, inputs, self._idle)
        flows, was_on = inputs.flows(observations).numpy(), given[:, inputs.on_entries] > 0
        shape = len(given), SCHEDULE_SIZE
        noise = self.generator.normal(0, _NOISE_PER_TEMPERATURE * temperature, shape)
        rate_model = collector.network.rate_model
        scores = [as_scores(compiled.with_noise(given, shift)) for shift in (noise, -noise)]
        chosen, mirrored = (active_channels(rate_model, flows, s, self._idle) for s in scores)

        def backward(credit: Credit, fading: float) -> None:
            """The schedule learns as in parameter-exploring policy gradients."""
            lead = collector.worth(flows, was_on, chosen) - collector.worth(flows, was_on, mirrored)
            # One unit for all layouts, so that those with wide gaps do not drown the others.
            slope = _tensor(collector.in_usual_leads(lead) @ noise / len(noise) ** 0.5)
            misfit = self._misfit(collector, flows, chosen, credit)
            (misfit - self.coordinator.schedule_for(inputs) @ slope).backward()

        return _Decision(flows, was_on, chosen, backward)

    def _misfit(
        self, collector: RolloutCollector, flows: IntArray, chosen: BoolArray, credit: Credit
    ) -> torch.Tensor:
        """The mean squared relative error of the gains, the harms and the flow values."""
        actor, inputs, rows = self.coordinator, collector.inputs, slice(0, None, _STATES_PER_FITTED)
        slices, wanted = np.arange(flows.shape[1]), collector.critic.flow_value
        weights = wanted[slices, flows[rows]][:, collector.network.slice_of_channel]
        unit = (weights * inputs.clear_rate).mean() or 1.0
        earning = _tensor((weights * inputs.clear_rate).T / unit)
        gain, harm = _tensor(credit.gain[rows].T / unit), _tensor(credit.harm[rows].T / unit)
        fitted_gain, fitted_harm = actor(inputs, earning, _tensor(chosen[rows].T))
        errors = ((fitted_gain - gain) ** 2 + (fitted_harm - harm) ** 2) / (gain + harm + 1e-9) ** 2
        states = slices, flows
        ideal = inputs.flow_value[states]
        ratios = np.divide(wanted[states], ideal, np.ones(ideal.shape), where=ideal > 0)
        value_errors = (actor.log_value_ratios(inputs)[states] - _tensor(np.log(ratios))) ** 2
        return _mean(errors[gain > 0]) + _mean(value_errors[torch.from_numpy(ideal > 0)])


def _tensor(values: FloatArray | BoolArray) -> torch.Tensor:
    return torch.from_numpy(np.ascontiguousarray(values, np.float32))


def _mean(values: torch.Tensor) -> torch.Tensor:
    return values.sum() / max(len(values), 1)


class _StackedMuon(torch.optim.Optimizer):
    """`torch.optim.Muon` takes the matrices one by one, which would cost more than the gradient."""

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        matrices = group["params"]
        gradients = torch.stack([matrix.grad for matrix in matrices])
        momentum = self.state[matrices[0]].setdefault("momentum", torch.zeros_like(gradients))
        updates = gradients.lerp(momentum.lerp_(gradients, 1 - _MOMENTUM), _MOMENTUM)
        updates /= updates.norm(dim=(1, 2), keepdim=True) + 1e-20
        linear, cubic, quintic = _COEFFICIENTS
        for _ in range(_ITERATIONS):
            gram = updates @ updates.mT
            updates = linear * updates + (cubic * gram + quintic * gram @ gram) @ updates
        for matrix, update in zip(matrices, updates, strict=True):
            matrix.sub_(update, alpha=group["lr"])


class GraphPolicy(_ChannelPolicy):
    """It trains a `MessagePassingActor`. Unless deterministic, each slice draws its set."""

    usual_rounds, inputs_type = 10, MessageInputs
    critic_trust = 0.6
    optimizers, rate_factors = ("optimizer", "matrix_optimizer"), (1, 5 / 3)
    coordinator: MessagePassingActor

    def _build(self, network: Network, width: int, rounds: int) -> None:
        self.coordinator = MessagePassingActor(width, rounds)
        self._inputs = MessageInputs(network)
        self._sets = ChannelSets(network.channel_count, self._idle)
        matrices = [p for p in self.coordinator.rounds.parameters() if p.ndim == 2]
        others = [p for p in self.parameters() if not any(p is matrix for matrix in matrices)]
        self.optimizer = torch.optim.Adam(others, betas=(0.9, 0.99))
        self.matrix_optimizer = _StackedMuon(matrices, {"lr": 0.0})

    def _predict(self, observation: PyTorchObs, deterministic: bool = False) -> torch.Tensor:
        assert isinstance(observation, torch.Tensor)
        logits = self.coordinator(observation.float(), self._inputs)
        if deterministic:
            return torch.from_numpy(as_scores(logits.detach().numpy()))
        flows = self._inputs.flows(observation).numpy()
        chosen = self._sets.sample(_plain(logits), flows, self.generator)
        return torch.from_numpy(scores_for(chosen))

    def explore(
        self, collector: RolloutCollector, observations: torch.Tensor, temperature: float
    ) -> _Decision:
        logits = self.coordinator(observations, collector.inputs)
        flows = collector.inputs.flows(observations).numpy()
        chosen = collector.sets.sample(_plain(logits), flows, self.generator)
        was_on = observations.numpy()[:, collector.inputs.on_entries] > 0

        def backward(credit: Credit, fading: float) -> None:
            # The entropy's gradient is that of a payoff of minus the logit.
            payoffs = collector.payoffs(credit, was_on) - fading * _plain(logits)
            gradient = collector.sets.gradient(_plain(logits), flows, payoffs)
            logits.backward(torch.from_numpy(gradient * (-100 / gradient.size)))
            torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0, foreach=True)

        return _Decision(flows, was_on, chosen, backward)


def _plain(logits: torch.Tensor) -> FloatArray:
    return logits.detach().numpy().astype(float, order="C")


class GraphPG(StepwiseAlgorithm[RolloutCollector, _Decision]):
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
            By default 0.4 for "MeanFieldPolicy", and 0.6 for "GraphPolicy".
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
        >>> model = GraphPG("MeanFieldPolicy", envs, seed=0).learn(320)
        >>> model.predict(envs.reset(), deterministic=True)[0].shape
        (32, 21)
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {
        "GraphPolicy": GraphPolicy,
        "MeanFieldPolicy": MeanFieldPolicy,
    }
    policy: _ChannelPolicy

    def __init__(
        self,
        policy: str | type[BasePolicy],
        env: GymEnv | str | None,
        learning_rate: float | Schedule = LEARNING_RATE,
        temperature: float = TEMPERATURE,
        critic_trust: float | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        tensorboard_log: str | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: torch.device | str = "cpu",
        _init_setup_model: bool = True,
    ) -> None:
        super().__init__(policy, env, learning_rate, policy_kwargs, tensorboard_log, verbose, seed)
        self.temperature, self.critic_trust = temperature, critic_trust
        if _init_setup_model:
            self._setup_model()

    def _policy_arguments(self, env: VecEnv) -> dict[str, object]:
        scenario = network_of(env).scenario.to_mapping()
        return {"scenario": scenario, "idle": env.get_attr("idle", 0)[0]}

    def _collector_for(self, env: VecEnv) -> RolloutCollector:
        trust = self.policy.critic_trust if self.critic_trust is None else self.critic_trust
        return RolloutCollector(env, trust, self.policy.inputs_type(network_of(env)))

    def _decide(
        self, collector: RolloutCollector, observations: FloatArray
    ) -> tuple[FloatArray, _Decision]:
        decision = self.policy.explore(collector, torch.from_numpy(observations), self.temperature)
        return scores_for(decision.chosen), decision

    def _update(
        self, collector: RolloutCollector, decision: _Decision, dones: BoolArray, infos: list[dict]
    ) -> None:
        dt_s = np.array([info["dt"] for info in infos])
        credit = collector.observe(decision.flows, decision.chosen, dt_s)
        self.policy.zero_grad()
        decision.backward(credit, self.temperature * self._current_progress_remaining)
        self.policy.descend(self._rate())
        reassigned = decision.was_on & ~decision.chosen
        self.logger.record("train/reassigned_channels", reassigned.sum(1).mean())

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", *(f"policy.{name}" for name in self.policy.optimizers)], []
