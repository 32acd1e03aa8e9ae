"""A policy that fits its messages to the credit, and finds by trial how to act on them."""

import numpy as np
import torch
from stable_baselines3.common.type_aliases import PyTorchObs

from analytic.allocation.credit import Credit
from analytic.allocation.scores import active_channels
from analytic.core.arrays import BoolArray, FloatArray
from analytic.network import Network
from policies.agents.channels.compiled_field import CompiledField
from policies.agents.channels.inputs import as_scores
from policies.agents.channels.mean_field import SCHEDULE_SIZE, FieldInputs, MeanFieldActor
from policies.tasks.event.graph.channel_policy import ChannelPolicy, Decision
from policies.tasks.event.graph.collector import RolloutCollector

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
