"""What each channel is doing, and that as text."""

import numpy as np

from analytic.core.arrays import BoolArray
from analytic.network import Network
from analytic.radio.rate_kernels import channel_rates_mbps
from ranslice_gym.sim.simulator import Simulator

VACANT, INTERFERENCE_FREE, INTERFERED = range(3)
_SYMBOLS = ".ox"
# In an area some far cell is nearly always on, so this share of the best rate is interference-free.
_FREE_SHARE = 0.75


def channel_states(network: Network, occupied: BoolArray) -> np.ndarray:
    """VACANT, INTERFERENCE_FREE or INTERFERED for each channel."""
    channels = np.arange(len(occupied))
    if network.scenario.area is None:
        hit = np.array(
            [occupied[network.interferers(channel)].any() for channel in channels.tolist()]
        )
    else:
        rates_mbps = channel_rates_mbps(network.rate_model, channels, np.array([occupied], bool))[0]
        hit = rates_mbps < _FREE_SHARE * network.clear_rate_mbps[network.slice_of_channel]
    return np.where(occupied, np.where(hit, INTERFERED, INTERFERENCE_FREE), VACANT)


def as_text(simulator: Simulator, row: int) -> str:
    """A line per slice, with its channels and its flows."""
    network, state = simulator.network, simulator.state
    states = channel_states(network, state.occupied[row])
    labels = [f"{slice_.cell} {slice_.name}" for slice_ in network.scenario.slices]
    label_width, channel_width = max(map(len, labels)), simulator.most_channels
    holders = simulator.holders(row)
    lines = [f"t = {state.clocks[row].now_s:.2f} s   (. vacant, o interference-free, x interfered)"]
    for index, label in enumerate(labels):
        channels = "".join(_SYMBOLS[value] for value in states[holders == index])
        flows = f"{state.flows[row, index]}/{network.max_flows[index]} flows"
        waiting = f"{state.queues[row, index].waiting} waiting"
        lines.append(f"{label:<{label_width}}  {channels:<{channel_width}}  {flows}, {waiting}")
    return "\n".join(lines) + "\n"
