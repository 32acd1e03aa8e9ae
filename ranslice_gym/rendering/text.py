"""What each channel is doing, and that as text."""

import numpy as np

from analytic.core.arrays import BoolArray
from analytic.network.network import Network
from analytic.network.radio.rate_kernels import channel_rates_mbps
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
    labels = [f"{slice_.cell} {slice_.name}" for slice_ in network.scenario.slices]
    if (use := simulator.carrier_use(row)) is not None:
        return _shares_as_text(simulator, row, labels, 100 * use)
    states = channel_states(network, state.occupied[row])
    label_width, channel_width = max(map(len, labels)), simulator.most_channels
    holders = simulator.holders(row)
    lines = [f"t = {state.clocks[row].now_s:.2f} s   (. vacant, o interference-free, x interfered)"]
    for index, label in enumerate(labels):
        channels = "".join(_SYMBOLS[value] for value in states[holders == index])
        flows = f"{state.flows[row, index]}/{network.max_flows[index]} flows"
        waiting = f"{state.queues[row, index].waiting} waiting"
        lines.append(f"{label:<{label_width}}  {channels:<{channel_width}}  {flows}, {waiting}")
    return "\n".join(lines) + "\n"


def _shares_as_text(simulator: Simulator, row: int, labels: list[str], percent: np.ndarray) -> str:
    state, width = simulator.state, max(map(len, labels))
    lines = [f"t = {state.clocks[row].now_s:.2f} s   (# 5% of the carrier, . up to the maximum)"]
    for index, (least, most, share) in enumerate(percent.T.tolist()):
        bar = ("#" * round(share / 5)).ljust(round(most / 5), ".")
        flows = f"{state.flows[row, index]}/{simulator.network.max_flows[index]} flows"
        quota = f"{share:3.0f}% (min {least:.0f}, max {most:.0f})"
        lines.append(f"{labels[index]:<{width}}  {bar:<20}  {quota}, {flows}")
    return "\n".join(lines) + "\n"
