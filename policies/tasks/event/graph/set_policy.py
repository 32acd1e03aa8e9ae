"""A policy in which each slice draws a set of channels, with an exact gradient over its sets."""

import torch
from stable_baselines3.common.type_aliases import PyTorchObs
from stable_baselines3.common.utils import update_learning_rate

from analytic.allocation.credit import Credit
from analytic.allocation.scores import scores_for
from analytic.core.arrays import FloatArray
from analytic.network import Network
from policies.agents.channels.inputs import as_scores
from policies.agents.channels.message_passing import GraphInputs, MessagePassingActor
from policies.tasks.event.graph.channel_policy import ChannelPolicy, Decision
from policies.tasks.event.graph.channel_sets import ChannelSets
from policies.tasks.event.graph.collector import RolloutCollector
from policies.tasks.event.graph.muon import StackedMuon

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
