"""A scenario in the form that solvers, the simulator and policies work on."""

import warnings
from functools import cached_property, lru_cache

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import ResultWarning
from analytic.network.radio.builder import build_rate_model, coverage_summary
from analytic.network.radio.rate_kernels import fill_service_rates
from analytic.network.radio.rate_tables import slice_homes
from analytic.network.scenario.geometry import ComplexArray, positions_m
from analytic.network.scenario.loading import ScenarioSource, load_scenario
from analytic.network.scenario.shorthands import traffic_shares
from analytic.network.scenario.spectrum import stated_carrier_mhz


class Network:
    """The radio access network (RAN) of a scenario, as the arrays that policies and solvers read.

    A slice is a queue of flows (downloads) that some channels of one cell serve on the downlink.
    Slices are in file order, and channels are numbered slice by slice. The symbols are the paper's.
    A network and its arrays are read-only.

    Args:
        scenario: A built-in name, a TOML file's path, a mapping with its keys, or a `Scenario`.

    Attributes:
        scenario: The validated scenario.
        arrival_rate: Flows per second offered to each slice, lambda_s, shape (slices,).
        traffic_share: Each slice's share of its provider's traffic, shape (slices,).
        channel_count: Channels of each slice, Q_s, shape (slices,).
        max_flows: The most flows that each slice holds, served or waiting, K_s, shape (slices,).
        flow_size_mbit: Mean flow size in each slice in Mbit, Omega, shape (slices,).
        clear_rate_mbps: The interference-free rate of one channel of each slice in Mbit/s, shape
            (slices,).
        slice_of_channel: The index of the slice that owns each channel, shape (channels,).
        max_delay_s: The `max_delay_s` of each slice's provider, shape (slices,). Infinite if it has
            none. A `min_throughput_mbps` allows a flow more time, by its size.
        uncovered_share: The share of the area's users who have no coverage, and are left out.

    Raises:
        ScenarioError: If the scenario cannot be read or is not valid.

    Example:
        >>> from analytic import Network
        >>> network = Network("paper-single")
        >>> network.num_slices, network.num_channels
        (3, 15)
    """

    def __init__(self, scenario: ScenarioSource) -> None:
        self.scenario = scenario = load_scenario(scenario)
        self.rate_model = build_rate_model(scenario)
        slices = self.rate_model.slices
        self.uncovered_share, empty_cells, cell_shares = coverage_summary(scenario)
        providers = [provider for provider, _ in slice_homes(scenario)]
        self.traffic_share = traffic_shares(scenario, lambda provider: cell_shares[provider.name])
        rates = self.traffic_share * [provider.arrival_rate for provider in providers]
        # Below one flow in 30,000 years, dividing by the rate would only breed overflow.
        self.arrival_rate: FloatArray = np.where(rates < 1e-12, 0.0, rates)
        self.slice_of_channel: IntArray = self.rate_model.channels["slice"].astype(np.int64)
        self.channel_count: IntArray = np.bincount(self.slice_of_channel)
        self.max_flows: IntArray = slices["max_flows"].astype(np.int64)
        self.flow_size_mbit: FloatArray = slices["flow_size_mbit"].copy()
        self.clear_rate_mbps: FloatArray = slices["clear_rate_mbps"].copy()
        self.max_delay_s = np.array([provider.max_delay_s or np.inf for provider in providers])
        if empty := [f'"{scenario.cells[index].name}"' for index in empty_cells]:
            listed = ", ".join(empty[:5]) + (f" and {len(empty) - 5} more" if empty[5:] else "")
            message = f"{scenario.name}: a cell that serves nobody gets no traffic: {listed}."
            warnings.warn(message, ResultWarning, stacklevel=1)
        self._freeze()

    def __setstate__(self, state: dict[str, object]) -> None:
        # Pickling makes arrays writeable again.
        vars(self).update(state)
        self._freeze()

    def __setattr__(self, name: str, value: object) -> None:
        if "_is_frozen" in vars(self):
            raise AttributeError(
                f"A Network cannot change, so {name} cannot be set. Make a new one from a changed "
                "scenario, such as load_scenario(scenario, noise_rise_db=40) gives."
            )
        super().__setattr__(name, value)

    def _freeze(self) -> None:
        """Simulators and caches copy from these, and would not follow a change."""
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        vars(self)["_is_frozen"] = True

    @property
    def num_slices(self) -> int:
        """The number of slices, over all cells."""
        return len(self.max_flows)

    @property
    def num_channels(self) -> int:
        """The number of channels, over all slices."""
        return len(self.slice_of_channel)

    @cached_property
    def groups(self) -> tuple[IntArray, ...]:
        """The slices of each interacting group: those that overlap, directly or through others."""
        labels = self.rate_model.slices["group"]
        return tuple(np.flatnonzero(labels == label) for label in range(labels.max() + 1))

    def interferers(self, channel: int) -> IntArray:
        """Find the channels of other cells that overlap a channel in frequency.

        Args:
            channel: The channel's index, from 0 to `num_channels` - 1.

        Returns:
            The indices of the channels that interfere with it.
        """
        entry = self.rate_model.channels[channel]
        return self.rate_model.overlaps["channel"][entry.first_overlap : entry.end_overlap].copy()

    def service_rates(self, active: BoolArray) -> FloatArray:
        """Find how fast each slice is served, with the interference that the active channels cause.

        Args:
            active: The channels that transmit, as booleans of shape (states, channels).

        Returns:
            The flows per second that each slice completes, M_s, shape (states, slices).

        Raises:
            ValueError: If `active` has another shape.
        """
        active = np.asarray(active, dtype=bool)
        if active.ndim != 2 or active.shape[1] != self.num_channels:
            raise ValueError(f"expected shape (states, {self.num_channels}), not {active.shape}")
        rates = np.empty((len(active), self.num_slices))
        fill_service_rates(self.rate_model, np.ascontiguousarray(active), rates)
        return rates


def saturated_rates(network: Network) -> FloatArray:
    """Each slice's service rate while every channel is on, shape (slices,)."""
    return network.service_rates(np.ones((1, network.num_channels), bool))[0]


def channel_width_mhz(network: Network) -> FloatArray:
    """Of each slice's own channels, shape (slices,)."""
    return np.array([slice_.channel_width_mhz for slice_ in network.scenario.slices])


@lru_cache(maxsize=64)
def carriers(network: Network) -> tuple[IntArray, FloatArray]:
    """The index of each slice's cell, and each cell's carrier in MHz: its PRBs or channels."""
    scenario = network.scenario
    cells = np.array([cell for _, cell in slice_homes(scenario)])
    listed_mhz = network.channel_count * channel_width_mhz(network)
    stated_mhz = [stated_carrier_mhz(scenario, cell) or 0 for cell in scenario.cells]
    return cells, np.maximum(np.bincount(cells, listed_mhz, len(scenario.cells)), stated_mhz)


def base_stations_m(network: Network) -> ComplexArray:
    """The position of each slice's base station, as x + iy."""
    return positions_m(network.scenario.cells)[carriers(network)[0]]
