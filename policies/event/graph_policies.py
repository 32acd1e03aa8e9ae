"""The two policies that `GraphPG` trains: by mean field, and by sets of channels."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import PyTorchObs
from stable_baselines3.common.utils import update_learning_rate

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.event.graph import Credit
from analytic.event.scores import active_channels, scores_for
from analytic.network.network import Network
from policies.agents.event.compiled_field import CompiledField
from policies.agents.event.inputs import ChannelInputs, as_scores
from policies.agents.event.mean_field import SCHEDULE_SIZE, FieldInputs, MeanFieldActor
from policies.agents.event.message_passing import GraphInputs, MessagePassingActor
from policies.event.channel_sets import ChannelSets
from policies.event.collector import RolloutCollector

WIDTH = 16


class Decision(NamedTuple):
    """A batch of steps. `kept` is what the policy needs to learn from them."""

    flows: IntArray
    was_on: BoolArray
    chosen: BoolArray
    kept: Any


class ChannelPolicy(BasePolicy):
    """Its actions are channel scores.

    Attributes:
        coordinator: The neural network that acts.
        optimizers: The names of the attributes that hold them.
    """

    usual_rounds: ClassVar[int]
    inputs_type: ClassVar[type[ChannelInputs]]
    optimizers: ClassVar[tuple[str, ...]] = ("optimizer",)
    coordinator: Any

    def __init__(
        self,
        observation_space: gym.Space[Any],
        action_space: gym.Space[Any],
        scenario: dict[str, Any],
        idle: bool = False,
        width: int = WIDTH,
        rounds: int | None = None,
    ) -> None:
        super().__init__(observation_space, action_space)
        rounds = self.usual_rounds if rounds is None else rounds
        self._arguments = {"scenario": scenario, "idle": idle, "width": width, "rounds": rounds}
        self.generator, self._idle = np.random.default_rng(), idle
        self._build(Network(scenario), width, rounds)

    @abstractmethod
    def _build(self, network: Network, width: int, rounds: int) -> None:
        """Make the neural network and the optimisers."""

    @abstractmethod
    def explore(
        self, collector: RolloutCollector, observations: torch.Tensor, temperature: float
    ) -> Decision: ...

    @abstractmethod
    def improve(
        self,
        collector: RolloutCollector,
        decision: Decision,
        credit: Credit,
        rate: float,
        faded_temperature: float,
    ) -> None:
        """Take one step of learning, at that learning rate."""

    def _get_constructor_parameters(self) -> dict[str, Any]:
        spaces = {"observation_space": self.observation_space, "action_space": self.action_space}
        return spaces | self._arguments


# Of the algorithm's learning rate, for the fitted layers and for the schedule.
_RATE_FACTORS = 4, 5
# The noise on the schedule, over the temperature, and that of a random prediction.
_NOISE_PER_TEMPERATURE, _PREDICTION_NOISE = 1.6, 0.25
# Every channel of a state is a sample for the fit, so one state in so many is enough.
_STATES_PER_FITTED = 4


class MeanFieldPolicy(ChannelPolicy):
    """Unless deterministic, each state gets a schedule with noise of its own."""

    usual_rounds, inputs_type = 4, FieldInputs

    def _build(self, network: Network, width: int, rounds: int) -> None:
        self.coordinator = actor = MeanFieldActor(width, rounds)
        actor.bind(network)
        fitted = [own for own in actor.parameters() if own is not actor.schedule]
        groups = [{"params": fitted}, {"params": [actor.schedule]}]
        self.optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99), foreach=True)

    def _predict(self, observation: PyTorchObs, deterministic: bool = False) -> torch.Tensor:
        assert isinstance(observation, torch.Tensor)
        compiled = CompiledField(self.coordinator, self.coordinator.inputs, self._idle)
        given = observation.float().contiguous().numpy()
        if deterministic:
            return torch.from_numpy(as_scores(compiled(given)))
        noise = self.generator.normal(0, _PREDICTION_NOISE, (len(given), SCHEDULE_SIZE))
        return torch.from_numpy(as_scores(compiled.with_noise(given, noise)))

    def explore(
        self, collector: RolloutCollector, observations: torch.Tensor, temperature: float
    ) -> Decision:
        """Each state is decided twice, with opposite noise. The first decision is taken."""
        inputs, given = collector.inputs, observations.numpy()
        self.coordinator.staying_worth.fill_(collector.staying_worth)
        compiled, flows = (
            CompiledField(self.coordinator, inputs, self._idle),
            inputs.flows(observations).numpy(),
        )
        shape = len(given), SCHEDULE_SIZE
        noise = self.generator.normal(0, _NOISE_PER_TEMPERATURE * temperature, shape)
        chosen, mirrored = (
            active_channels(
                collector.network.rate_model,
                flows,
                as_scores(compiled.with_noise(given, sign * noise)),
                self._idle,
            )
            for sign in (1, -1)
        )
        return Decision(flows, given[:, inputs.on_entries] > 0, chosen, (noise, mirrored))

    def improve(
        self,
        collector: RolloutCollector,
        decision: Decision,
        credit: Credit,
        rate: float,
        faded_temperature: float,
    ) -> None:
        self.zero_grad()
        misfit = self._misfit(collector, decision, credit)
        gain = self.coordinator.schedule_for(collector.inputs) @ _slope(collector, decision)
        (misfit - gain).backward()
        for group, factor in zip(self.optimizer.param_groups, _RATE_FACTORS, strict=True):
            group["lr"] = factor * rate
        self.optimizer.step()

    def _misfit(
        self, collector: RolloutCollector, decision: Decision, credit: Credit
    ) -> torch.Tensor:
        """The mean squared relative error of the gains, the harms and the flow values."""
        actor, inputs, rows = self.coordinator, collector.inputs, slice(0, None, _STATES_PER_FITTED)
        slices, wanted = np.arange(decision.flows.shape[1]), collector.critic.flow_value
        weights = wanted[slices, decision.flows[rows]][:, collector.network.slice_of_channel]
        unit = (weights * inputs.clear_rate).mean() or 1.0
        earning, gain, harm = (
            _tensor(own.T / unit)
            for own in (weights * inputs.clear_rate, credit.gain[rows], credit.harm[rows])
        )
        found_gain, found_harm = actor(inputs, earning, _tensor(decision.chosen[rows].T))
        errors = ((found_gain - gain) ** 2 + (found_harm - harm) ** 2) / (gain + harm + 1e-9) ** 2
        ideal = inputs.flow_value[slices, decision.flows]
        ratios = np.divide(
            wanted[slices, decision.flows], ideal, np.ones(ideal.shape), where=ideal > 0
        )
        found = actor.log_value_ratios(inputs)[slices, decision.flows]
        value_errors = (found - _tensor(np.log(ratios))) ** 2
        return _mean(errors[gain > 0]) + _mean(value_errors[torch.from_numpy(ideal > 0)])


def _slope(collector: RolloutCollector, decision: Decision) -> torch.Tensor:
    """Of the allocations' worth by the schedule, as in parameter-exploring policy gradients."""
    (noise, mirrored), state = decision.kept, (decision.flows, decision.was_on)
    lead = collector.worth(*state, decision.chosen) - collector.worth(*state, mirrored)
    # One unit for all layouts, so that those with wide gaps do not drown the others.
    return _tensor(collector.in_usual_leads(lead) @ noise / len(noise) ** 0.5)


def _tensor(values: FloatArray | BoolArray) -> torch.Tensor:
    return torch.from_numpy(np.ascontiguousarray(values, np.float32))


def _mean(values: torch.Tensor) -> torch.Tensor:
    return values.sum() / max(len(values), 1)


# Of the polynomial that drives singular values towards 1 (Jordan et al., 2024).
_COEFFICIENTS, _ITERATIONS = (3.4445, -4.775, 2.0315), 5
_MOMENTUM = 0.95


class StackedMuon(torch.optim.Optimizer):
    """`torch.optim.Muon` takes the matrices one by one, which would cost more than the gradient."""

    def __init__(self, matrices: Iterable[torch.Tensor], lr: float) -> None:
        super().__init__(matrices, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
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


_MATRIX_RATE_FACTOR = 5 / 3


class GraphPolicy(ChannelPolicy):
    """Unless deterministic, each slice draws its set."""

    usual_rounds = 10
    inputs_type, optimizers = GraphInputs, ("optimizer", "matrix_optimizer")

    def _build(self, network: Network, width: int, rounds: int) -> None:
        self.coordinator = MessagePassingActor(width, rounds)
        self.coordinator.bind(network)
        self._sets = ChannelSets(network.channel_count, self._idle)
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

    def explore(
        self, collector: RolloutCollector, observations: torch.Tensor, temperature: float
    ) -> Decision:
        logits = self.coordinator(observations, collector.inputs)
        flows = collector.inputs.flows(observations).numpy()
        chosen = collector.sets.sample(_plain(logits), flows, self.generator)
        was_on = observations.numpy()[:, collector.inputs.on_entries] > 0
        return Decision(flows, was_on, chosen, logits)

    def improve(
        self,
        collector: RolloutCollector,
        decision: Decision,
        credit: Credit,
        rate: float,
        faded_temperature: float,
    ) -> None:
        logits = decision.kept
        # The entropy's gradient is that of a payoff of minus the logit.
        payoffs = collector.payoffs(credit, decision.was_on) - faded_temperature * _plain(logits)
        gradient = collector.sets.gradient(_plain(logits), decision.flows, payoffs)
        self.zero_grad()
        logits.backward(torch.from_numpy(gradient * (-100 / gradient.size)))
        torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0, foreach=True)
        for optimizer, factor in (self.optimizer, 1), (self.matrix_optimizer, _MATRIX_RATE_FACTOR):
            update_learning_rate(optimizer, factor * rate)
            optimizer.step()


def _plain(logits: torch.Tensor) -> FloatArray:
    return logits.detach().numpy().astype(float, order="C")
