"""One vector environment that the graph agent learns from, with its critic.

The flow values of the reward "isolation" assume no interference, and so underrate a slice that is
filling up. Here each slice is a birth-death chain with its measured service rates, which pays its
own cost and the harm that its channels do to others. Its relative values are the new weights.
"""

from typing import Generic, TypeVar

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from analytic import InputError, Network
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.event.graph import Credit, channel_graph
from analytic.queueing.single_queue import stationary_occupancy, value_steps, zero_interference
from policies.agents.event.inputs import ChannelInputs
from policies.event.channel_sets import ChannelSets

Inputs = TypeVar("Inputs", bound=ChannelInputs)

# What was measured fades by this factor at each update, as the agent changes.
_MEMORY = 0.8
# The typical rate counts for as much as this many measured flows, at each flow count.
_PRIOR_FLOWS = 3.0
# An update solves a chain for every slice, which costs far more than a step.
_STEPS_PER_CRITIC_UPDATE = 100
# In units of a channel's mean gain. It settles which of two like allocations to keep.
_STAYING_BONUS = 0.01
# A better channel stays better for about this share of a flow's time on it.
_PERSISTENCE = 0.5
_NEEDED = {
    "action_mode": "scores",
    "observe_channels": True,
    "vary_loads": False,
    "reward": "isolation",
}


class MeanFieldCritic:
    """`flow_value` has shape (slices, max K + 1), and starts as that of zero interference.

    `trust`, from 0 to 1, is the power of its own values in their geometric mean with those. It
    takes a slice's neighbours to follow that slice's count, so it overrates the count's effect.
    """

    def __init__(self, network: Network, trust: float) -> None:
        self._network, self._trust = network, trust
        self._ideal = zero_interference(network)
        self.flow_value = self._ideal.flow_value
        self._seconds, self._served, self._harm = np.zeros((3, *self.flow_value.shape))
        self._rows = np.arange(network.num_slices) * self.flow_value.shape[1]
        rates_mbps = np.bincount(network.slice_of_channel, channel_graph(network).typical_rate_mbps)
        slowdown = rates_mbps / network.channel_count / network.clear_rate_mbps
        self._typical_rate = self._ideal.service_rate * slowdown[:, None]

    def observe(
        self, flows: IntArray, dt_s: FloatArray, service_rate: FloatArray, harm: FloatArray
    ) -> None:
        """All but `dt_s` have shape (states, slices)."""
        entries, size = (self._rows + flows).ravel(), self.flow_value.size
        for totals, rate in (self._seconds, 1), (self._served, service_rate), (self._harm, harm):
            amounts = np.broadcast_to(rate * dt_s[:, None], flows.shape).ravel()
            totals += np.bincount(entries, amounts, size).reshape(totals.shape)

    def update(self) -> None:
        network, values = self._network, self._ideal.flow_value.copy()
        for index in np.flatnonzero(network.arrival_rate).tolist():
            counts = index, slice(1, network.max_flows[index] + 1)
            seconds = self._seconds[counts] + _PRIOR_FLOWS / self._typical_rate[counts]
            service = np.append(0, (self._served[counts] + _PRIOR_FLOWS) / seconds)
            harm_per_flow = self._harm[counts].sum() / (self._served[counts].sum() + _PRIOR_FLOWS)
            harm = (self._harm[counts] + _PRIOR_FLOWS * harm_per_flow) / seconds
            cost = self._ideal.cost[index, : len(service)] + np.append(0, harm)
            rate = network.arrival_rate[index]
            excess = cost - stationary_occupancy(rate, service) @ cost
            values[index, : len(service)] = value_steps(rate, service, excess)
        ideal = self._ideal.flow_value
        self.flow_value = ideal ** (1 - self._trust) * np.maximum(values, ideal / 4) ** self._trust
        for totals in self._seconds, self._served, self._harm:
            totals *= _MEMORY


def network_of(env: VecEnv) -> Network:
    """Raises `InputError` if the environment is not one that the algorithm can learn from."""
    for name, needed in _NEEDED.items():
        if (given := env.get_attr(name, 0)[0]) != needed:
            raise InputError(f"GraphPG needs an environment with {name}={needed!r}, not {given!r}.")
    return env.get_attr("network", 0)[0]


class RolloutCollector(Generic[Inputs]):
    """Values what a step did, in units of an active channel's mean gain."""

    def __init__(self, env: VecEnv, critic_trust: float, inputs: Inputs) -> None:
        self.env, self.network = env, network_of(env)
        self.inputs, self._graph = inputs, channel_graph(self.network)
        self.sets = ChannelSets(self.network.channel_count, env.get_attr("idle", 0)[0])
        self.critic = MeanFieldCritic(self.network, critic_trust)
        size_mbit = self.network.flow_size_mbit[self.network.slice_of_channel]
        flow_rate = self._graph.typical_rate_mbps / size_mbit
        # See `MeanFieldActor`.
        self.staying_worth = env.get_attr("reassignment_cost", 0)[0] / _PERSISTENCE
        self._reassignment_cost = self.staying_worth * flow_rate
        self._mean_gain, self._mean_square_lead, self._steps = 0.0, 0.0, 0

    def observe(self, flows: IntArray, chosen: BoolArray, dt_s: FloatArray) -> Credit:
        """Teach the critic a step, and give that step's credit under its flow values."""
        credit = self._graph.credit(flows, chosen, self.critic.flow_value)
        firsts, by_channel = self.inputs.first_channel[:-1], (credit.service_rate, credit.harm)
        by_slice = (np.add.reduceat(part * chosen, firsts, axis=1) for part in by_channel)
        self.critic.observe(flows, dt_s, *by_slice)
        self._steps += 1
        if self._steps % _STEPS_PER_CRITIC_UPDATE == 0:
            self.critic.update()
        mean_gain = (credit.gain * chosen).sum() / max(chosen.sum(), 1)
        self._mean_gain += max(0.05, 1 / self._steps) * (mean_gain - self._mean_gain)
        return credit

    def payoffs(self, credit: Credit, was_on: BoolArray) -> FloatArray:
        """Of each channel, while the others stay as they were chosen."""
        return self._with_staying(credit.gain - credit.harm, was_on)

    def worth(self, flows: IntArray, was_on: BoolArray, chosen: BoolArray) -> FloatArray:
        """Of whole allocations, shape (states,)."""
        weights = self.critic.flow_value[np.arange(flows.shape[1]), flows]
        served = (weights * self.network.service_rates(chosen)).sum(axis=1)
        stayed = self._with_staying(np.zeros(chosen.shape), was_on & chosen).sum(axis=1)
        return served / (self._mean_gain or 1.0) + stayed

    def in_usual_leads(self, leads: FloatArray) -> FloatArray:
        """Differences in worth, over their recent root mean square."""
        change = (leads**2).mean() - self._mean_square_lead
        self._mean_square_lead += max(0.02, 1 / self._steps) * change
        return leads / (self._mean_square_lead**0.5 or 1.0)

    def _with_staying(self, gains: FloatArray, was_on: BoolArray) -> FloatArray:
        ideal = self._graph.flow_value[:, 1].sum()
        # The price is in units of the reward, whose flow values the critic's exceed.
        ratio = self.critic.flow_value[:, 1].sum() / ideal if ideal else 1.0
        price = self._reassignment_cost * ratio
        return (gains + price * was_on) / (self._mean_gain or 1.0) + _STAYING_BONUS * was_on
