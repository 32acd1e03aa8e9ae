"""What an agent observes: a flat vector of numbers between 0 and 1."""

from dataclasses import dataclass

import numpy as np

from analytic.arrays import BoolArray, FloatArray, IntArray
from analytic.compiled import inlined, kernel
from analytic.network import Network
from analytic.spectrum import Spectrum
from ranslice_gym.simulator import Snapshot


@dataclass(frozen=True)
class Observer:
    """The layout: each slice's flows in unary, then occupied channels, then offered loads.

    Attributes:
        channels: Include 1 for each channel that carries a flow.
        loads: Include r / (1 + r) for each slice, where r is its offered traffic over the capacity
            of its clear channels.
    """

    channels: bool = False
    loads: bool = False

    def size(self, network: Network) -> int:
        extras = self.channels * network.num_channels + self.loads * network.num_slices
        return int(network.max_flows.sum()) + extras

    def load_features(self, network: Network) -> FloatArray:
        offered_mbps = network.arrival_rate * network.flow_size_mbit
        features = offered_mbps / (offered_mbps + network.channel_count * network.clear_rate_mbps)
        return features[: self.loads * network.num_slices].astype(np.float32)

    def observe(self, snapshot: Snapshot) -> FloatArray:
        """The observations of a batch of states, shape (states, size)."""
        network, states = snapshot.network, len(snapshot.flows)
        occupied = snapshot.occupied if self.channels else np.empty((states, 0), bool)
        observations = np.empty((states, self.size(network)), np.float32)
        loads = self.load_features(network)
        _write_all(network.spectrum, snapshot.flows, occupied, self.channels, loads, observations)
        return observations


@inlined
def write_observation(
    spectrum: Spectrum,
    flows: IntArray,
    occupied: BoolArray,
    with_channels: bool,
    loads: FloatArray,
    observation: FloatArray,
) -> None:
    start = 0
    for slice_index in range(len(flows)):
        unary, count = observation[start:], flows[slice_index]
        for level in range(spectrum.slices[slice_index].max_flows):
            unary[level] = level < count
        start += spectrum.slices[slice_index].max_flows
    if with_channels:
        for channel in range(len(occupied)):
            observation[start + channel] = occupied[channel]
        start += len(occupied)
    for index in range(len(loads)):
        observation[start + index] = loads[index]


@kernel
def _write_all(
    spectrum: Spectrum,
    flows: IntArray,
    occupied: BoolArray,
    with_channels: bool,
    loads: FloatArray,
    observations: FloatArray,
) -> None:
    for row in range(len(flows)):
        write_observation(spectrum, flows[row], occupied[row], with_channels, loads, observations[row])
