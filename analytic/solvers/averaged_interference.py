"""The paper's baseline: each slice alone, against its neighbours' mean interference power."""

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.markov.birth_death import stationary_occupancy
from analytic.metrics.occupancy import Occupancy, SolvedGroup, solved_occupancy
from analytic.network import Network
from analytic.radio import link_budget
from analytic.radio.rate_kernels import add_interference

_TOLERANCE = 1e-9
_MAX_ROUNDS = 2_000


def solve_averaged_interference(network: Network) -> Occupancy:
    """Under random allocation. It starts from silence, so it finds the lightest fixed point."""
    slices = np.arange(network.num_slices)
    flows = [np.arange(top + 1) for top in network.max_flows]
    busy = [np.minimum(flows[index], network.channel_count[index]) for index in slices]
    activity = np.zeros(network.num_slices)
    for _ in range(_MAX_ROUNDS):
        marginals = [
            stationary_occupancy(
                network.arrival_rate[index], busy[index] * _flow_rate(network, index, activity)
            )
            for index in slices.tolist()
        ]
        previous = activity
        activity = np.array([marginals[s] @ busy[s] for s in slices]) / network.channel_count
        change = float(np.abs(activity - previous).max())
        if change <= _TOLERANCE:
            break
    group = SolvedGroup(slices, marginals, change <= _TOLERANCE, change)
    return solved_occupancy("averaged-interference", network, [group])


def _flow_rate(network: Network, index: int, activity: FloatArray) -> float:
    """Flows per second on the slice's mean channel, if each slice's channels are on that often."""
    rate_model, link = network.rate_model, network.scenario.radio
    slice_ = rate_model.slices[index]
    locations = rate_model.locations[slice_.first_location : slice_.end_location]
    channels, on = (
        range(slice_.first_channel, slice_.end_channel),
        activity[network.slice_of_channel],
    )
    inverse_sinr = np.tile(slice_.noise_to_signal * locations["relative_loss"], (len(channels), 1))
    for channel, row in zip(channels, inverse_sinr, strict=True):
        add_interference(rate_model, channel, on, row)
    width_mhz = network.scenario.slices[index].channel_width_mhz
    weights = np.diff(locations["cumulative"], prepend=0)
    return (
        link_budget.mean_rate_mbps(link, width_mhz, inverse_sinr, weights).mean()
        / slice_.flow_size_mbit
    )
