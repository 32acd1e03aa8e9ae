"""What an agent observes: a flat vector of numbers between 0 and 1."""

from dataclasses import dataclass

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.jit import inlined, kernel
from analytic.network import Network
from analytic.radio.rate_model import RateModel
from ranslice_gym.sim.simulator import Snapshot


@dataclass(frozen=True)
class Observer:
    """The layout: each slice's flows in thermometer encoding, then these parts in order.

    Attributes:
        channels: Include 1 for each channel that carries a flow.
        unplaced: Include 1 for each slice in which a flow waits beside a vacant channel.
        loads: Include r / (1 + r) for each slice, where r is its offered traffic at present over
            its interference-free capacity.
    """

    channels: bool = False
    unplaced: bool = False
    loads: bool = False

    @property
    def parts(self) -> int:
        """How many of the parts that need the occupied channels are included, for kernels."""
        return 2 if self.unplaced else int(self.channels)

    @property
    def reads_only_counts(self) -> bool:
        return not self.channels

    def size(self, network: Network) -> int:
        extras = (
            self.channels * network.num_channels + (self.unplaced + self.loads) * network.num_slices
        )
        return int(network.max_flows.sum()) + extras

    def slice_of_entry(self, network: Network) -> IntArray:
        """The slice that each entry of an observation describes."""
        slices = np.arange(network.num_slices)
        extras = [network.slice_of_channel] * self.channels + [slices] * (
            self.unplaced + self.loads
        )
        return np.concatenate([slices.repeat(network.max_flows), *extras])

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
        _write_all(
            network.rate_model,
            snapshot.flows,
            occupied,
            self.parts,
            loads,
            observations,
        )
        if self.loads and snapshot.load_factors is not None:
            _scale_all(snapshot.load_factors, observations)
        return observations


@inlined
def write_observation(
    rate_model: RateModel,
    flows: IntArray,
    occupied: BoolArray,
    parts: int,
    loads: FloatArray,
    observation: FloatArray,
) -> None:
    start = 0
    for slice_index in range(len(flows)):
        count, size = flows[slice_index], rate_model.slices[slice_index].max_flows
        for level in range(size):
            observation[np.uint32(start + level)] = level < count
        start += size
    if parts > 0:
        for channel in range(len(occupied)):
            observation[start + channel] = occupied[channel]
        start += len(occupied)
    if parts > 1:
        for slice_index in range(len(flows)):
            slice_ = rate_model.slices[slice_index]
            own = occupied[slice_.first_channel : slice_.end_channel]
            observation[start + slice_index] = own.sum() < min(flows[slice_index], len(own))
        start += len(flows)
    for index in range(len(loads)):
        observation[start + index] = loads[index]


@inlined
def scaled_load(feature: float, factor: float) -> float:
    """From r / (1 + r) to the same of `factor` times r."""
    offered, capacity = factor * feature, 1.0 - feature
    return offered / (offered + capacity) if offered > 0 else 0.0


@kernel
def _scale_all(factors: FloatArray, observations: FloatArray) -> None:
    for row in range(len(factors)):
        loads = observations[row, observations.shape[1] - factors.shape[1] :]
        for index in range(len(loads)):
            loads[index] = scaled_load(loads[index], factors[row, index])


@kernel
def _write_all(
    rate_model: RateModel,
    flows: IntArray,
    occupied: BoolArray,
    parts: int,
    loads: FloatArray,
    observations: FloatArray,
) -> None:
    for row in range(len(flows)):
        write_observation(rate_model, flows[row], occupied[row], parts, loads, observations[row])
