"""What each channel is doing, and that as text."""

import numpy as np

from analytic import Network
from analytic.core.arrays import BoolArray, IntArray
from analytic.network.radio.rate_kernels import channel_rates_mbps
from ranslice_gym.sim.simulator import Simulator

VACANT, INTERFERENCE_FREE, INTERFERED = range(3)
_SYMBOLS = ".ox"
# In an area some far cell is nearly always on, so this share of the best rate is interference-free.
_FREE_SHARE = 0.75


def channel_states(network: Network, occupied: BoolArray) -> IntArray:
    """VACANT, INTERFERENCE_FREE or INTERFERED for each channel."""
    if network.scenario.area is None:
        hit = np.array([occupied[network.interferers(n)].any() for n in range(len(occupied))])
    else:
        channels = np.arange(len(occupied))
        rates_mbps = channel_rates_mbps(network.rate_model, channels, np.array([occupied], bool))[0]
        hit = rates_mbps < _FREE_SHARE * network.clear_rate_mbps[network.slice_of_channel]
    return np.where(occupied, np.where(hit, INTERFERED, INTERFERENCE_FREE), VACANT)


def as_text(simulator: Simulator, row: int) -> str:
    """A line per slice, with its channels or its share of the carrier, and its flows."""
    network, state = simulator.variant_of(row).network, simulator.state
    labels = [f"{slice_.cell} {slice_.name}" for slice_ in network.scenario.slices]
    flows = [f"{held}/{most} flows" for held, most in np.c_[state.flows[row], network.max_flows]]
    details = []
    if (use := simulator.carrier_use(row)) is None:
        key = ". vacant, o interference-free, x interfered"
        states, holders = channel_states(network, state.occupied[row]), simulator.holders(row)
        for index, waiting in enumerate(state.queues["waiting"][row]):
            channels = "".join(_SYMBOLS[value] for value in states[holders == index])
            channels = channels.ljust(simulator.most_channels)
            details.append(f"{channels}  {flows[index]}, {waiting} waiting")
    else:
        key = "# 5% of the carrier, . up to the maximum"
        for index, (least, most, share) in enumerate((100 * use).T.tolist()):
            bar = ("#" * round(share / 5)).ljust(round(most / 5), ".")
            quota = f"{share:3.0f}% (min {least:.0f}, max {most:.0f})"
            details.append(f"{bar:<20}  {quota}, {flows[index]}")
    width = max(map(len, labels))
    lines = [f"{label:<{width}}  {detail}\n" for label, detail in zip(labels, details, strict=True)]
    return f"t = {state.clocks[row].now_s:.2f} s   ({key})\n" + "".join(lines)
