"""A critic that values each slice's flows at the service rates that the agent really gets.

The flow values of the reward "isolation" assume no interference, and so underrate a slice that is
filling up. Here each slice is a birth-death chain with its measured service rates, which pays its
own cost and the harm that its channels do to others. Its relative values are the new weights.
"""

import numpy as np

from analytic.allocation.graph import channel_graph
from analytic.core.arrays import FloatArray, IntArray
from analytic.markov.birth_death import stationary_occupancy, value_steps
from analytic.metrics.zero_interference import zero_interference
from analytic.network import Network

# What was measured fades by this factor at each update, as the agent changes.
_MEMORY = 0.8
# The typical rate counts for as much as this many measured flows, at each flow count.
_PRIOR_FLOWS = 3.0


class MeanFieldCritic:
    """`flow_value` has shape (slices, max K + 1), and starts as that of zero interference.

    Args:
        trust: From 0 to 1, the power of its own values in their geometric mean with those. It takes
            a slice's neighbours to follow that slice's count, so it overrates the count's effect.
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
        cells, size = (self._rows + flows).ravel(), self.flow_value.size
        for table, rate in (self._seconds, 1), (self._served, service_rate), (self._harm, harm):
            amounts = np.broadcast_to(rate * dt_s[:, None], flows.shape).ravel()
            table += np.bincount(cells, amounts, size).reshape(table.shape)

    def update(self) -> None:
        network, found = self._network, self._ideal.flow_value.copy()
        for index in np.flatnonzero(network.arrival_rate).tolist():
            own = index, slice(1, network.max_flows[index] + 1)
            seconds = self._seconds[own] + _PRIOR_FLOWS / self._typical_rate[own]
            service = np.append(0, (self._served[own] + _PRIOR_FLOWS) / seconds)
            harm_per_flow = self._harm[own].sum() / (self._served[own].sum() + _PRIOR_FLOWS)
            harm = (self._harm[own] + _PRIOR_FLOWS * harm_per_flow) / seconds
            cost = self._ideal.cost[index, : len(service)] + np.append(0, harm)
            rate = network.arrival_rate[index]
            excess = cost - stationary_occupancy(rate, service) @ cost
            found[index, : len(service)] = value_steps(rate, service, excess)
        ideal = self._ideal.flow_value
        self.flow_value = ideal ** (1 - self._trust) * np.maximum(found, ideal / 4) ** self._trust
        for table in self._seconds, self._served, self._harm:
            table *= _MEMORY
