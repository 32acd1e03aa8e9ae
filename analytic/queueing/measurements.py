"""What the KPIs are estimated from, whether a solver, a simulation or a replay found it."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple, Self

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.network.network import Network, carriers, channel_width_mhz
from analytic.network.radio.rate_tables import slice_homes
from analytic.queueing.intervals import (
    MISSED,
    MISSED_EPISODES,
    Counts,
    full_interference,
    local_share,
    resample,
    sampled_counts,
    scale_missed,
    with_missed_clusters,
)
from analytic.queueing.occupancy import ARRIVED, BLOCKED, LATE, Occupancy, Quantiles
from analytic.queueing.single_queue import blocking_cost, zero_interference

_BUFFERS_TO_TIP = (0.5, 2.0)
# Where nothing tips, time averages keep this share of their margin for missed episodes.
_IF_CALM = 0.15
MANY_SLICES = 32


class DelayLimits(NamedTuple):
    """By slice. A flow may take `fixed_s`, infinite with no SLA, and more for each Mbit."""

    fixed_s: FloatArray
    s_per_mbit: FloatArray

    def of(self, slice_index: int, size_mbit: float) -> float:
        return float(self.fixed_s[slice_index] + size_mbit * self.s_per_mbit[slice_index])


@lru_cache(maxsize=64)
def delay_limits(network: Network) -> DelayLimits:
    due_mbps = {p.name: p.min_throughput_mbps or np.inf for p in network.scenario.providers}
    s_per_mbit = 1 / np.array([due_mbps[slice_.provider] for slice_ in network.scenario.slices])
    has_only_a_rate = np.isinf(network.max_delay_s) & (s_per_mbit > 0)
    return DelayLimits(np.where(has_only_a_rate, 0.0, network.max_delay_s), s_per_mbit)


def usual_limit_s(network: Network) -> FloatArray:
    """When a flow of the mean size is late, by slice. It is infinite with no SLA."""
    limits = delay_limits(network)
    return limits.fixed_s + network.flow_size_mbit * limits.s_per_mbit


def has_sla(network: Network) -> bool:
    return bool(np.isfinite(delay_limits(network).fixed_s).any())


def late_share(network: Network, late: FloatArray, admitted: FloatArray) -> FloatArray:
    """Of each slice's admitted flows. It is NaN with no limit."""
    share = np.divide(late, admitted, np.zeros(admitted.shape), where=admitted > 0)
    return np.where(np.isfinite(usual_limit_s(network)), share.clip(max=1), np.nan)


@dataclass(frozen=True)
class Measurements:
    """Time averages of some slices. The last axis of every array is the slice.

    Those from `flows` to `late` have the samples of `intervals` as their first axis.

    Attributes:
        members: The slices' indices in `network`.
        offered: Flows per second that arrive. They weigh the slices in a mean.
        flows, serving: The mean number of flows, and of those that hold a channel.
        used_mhz: The mean width of the channels that they hold.
        admitted: Flows per second that are let in.
        cost: Each slice's term of the isolation cost.
        lone_rate_mbps: What a flow gets in an empty network.
        latency_s: What a flow takes beyond its time among the `flows`.
        late: The share of admitted flows that are late, if it is known. NaN with no limit.
        histograms: Gives the samples of some slices' histograms, if they are known.
        possible: The share of the missed congestion episodes that the load allows.
        shares: What weighs a tenant's slices if it has no traffic.
        tipping: The share of those episodes that counts of blocked and late flows must allow for.
        one_flow: The flows per second that one counted flow stands for.
        counts_blocked: Whether blocking comes from counted flows, or from the time at the limit.
        held_mhz: The samples of the spectrum that a periodic task grants.
    """

    network: Network
    members: IntArray
    offered: FloatArray
    flows: FloatArray
    serving: FloatArray
    used_mhz: FloatArray
    admitted: FloatArray
    blocking: FloatArray
    throughput_mbps: FloatArray
    cost: FloatArray
    lone_rate_mbps: FloatArray
    latency_s: FloatArray
    late: FloatArray | None = None
    histograms: Callable[[IntArray], FloatArray] | None = None
    possible: FloatArray | None = None
    shares: FloatArray | None = None
    tipping: FloatArray | float = 1.0
    one_flow: FloatArray | None = None
    counts_blocked: BoolArray | bool = False
    held_mhz: FloatArray | None = None

    def of(self, places: list[int]) -> Self:
        """The part that some of these slices have, by their places here."""
        arrays = (f.name for f in fields(self) if type(getattr(self, f.name)) is np.ndarray)
        parts: dict[str, Any] = {name: getattr(self, name)[..., places] for name in arrays}
        parts["shares"] = self.network.traffic_share[parts["members"]]
        return replace(self, **parts)

    @cached_property
    def weights(self) -> FloatArray:
        if self.offered.any():
            return self.offered
        if self.shares is not None and self.shares.any():
            return self.shares
        return np.ones(len(self.members))

    def mean(self, by_slice: FloatArray) -> FloatArray:
        """Weighted by the offered traffic."""
        counts = self.weights > 0
        weights = self.weights[counts]
        return self._local((by_slice[:, counts] * weights).sum(axis=1) / weights.sum())

    def total(self, by_slice: FloatArray) -> FloatArray:
        return self._local(by_slice.sum(axis=1))

    def if_tipping(self, by_slice: FloatArray) -> FloatArray:
        return scale_missed(by_slice, self.tipping)

    def counted(self, samples: FloatArray, flows_per_s: float) -> FloatArray:
        """A share of so many flows, from a count of those that fared badly."""
        if self.one_flow is None or not flows_per_s > 1e-200:
            return samples
        return with_missed_clusters(self._local(samples), self.one_flow.max() / flows_per_s)

    def _local(self, samples: FloatArray) -> FloatArray:
        return scale_missed(samples, self._local_share)

    @cached_property
    def _local_share(self) -> float:
        return local_share(self.weights)

    def as_possible(self, by_slice: FloatArray) -> FloatArray:
        """With no more missed episodes than the load allows. A rare figure needs them all."""
        return by_slice if self.possible is None else scale_missed(by_slice, self.possible)

    def time_spent_s(self, flows: FloatArray) -> FloatArray:
        """Little's law, for a mean number of flows in each slice."""
        stuck = np.where(flows > 0, np.inf, 0.0)
        return np.divide(flows, self.admitted, out=stuck, where=self.admitted > 0)

    @cached_property
    def quantiles(self) -> Quantiles | None:
        return None if self.histograms is None else Quantiles(self.histograms(self.members))


def long_run_measurements(network: Network, occupancy: Occupancy) -> Measurements:
    sampled, ideal = sampled_counts(network, occupancy), zero_interference(network)
    distribution, offered = sampled.distribution, occupancy.offered(network)
    counts, members = np.arange(distribution.shape[-1]), np.arange(network.num_slices)
    flows, has_room = distribution @ counts, counts < network.max_flows[:, None]
    time_full = distribution[:, members, network.max_flows]
    time_open, cost = (distribution * has_room).sum(axis=-1), (distribution * ideal.cost).sum(-1)
    if occupancy.closed is not None:
        transient = occupancy.transients and occupancy.transients.closed
        closed = sampled.corrected(resample(occupancy, occupancy.closed, transient))
        time_full, cost = time_full + closed, cost + closed * blocking_cost(network)
        time_open = np.where(time_open - closed > 1e-9, time_open - closed, 0)
    blocking = (time_full + sampled.blocking_margin).clip(0, 1)
    admitted = offered * time_open
    # Only Poisson arrivals at a constant load see the time averages.
    has_devices = np.array([bool(home.devices) for home, _ in slice_homes(network.scenario)])
    counts_flows = ~sampled.is_balanced & bool(occupancy.changing_load or has_devices.any())
    tipping = _tipping(network, occupancy)
    late = histograms = possible = held_mhz = one_flow = None
    if occupancy.flow_counts is not None and occupancy.delay_counts is not None:
        load = occupancy.changing_load
        one_flow = (offered > 0) * (load.peak_weight if load else 1) / occupancy.measured_s
        counted = sampled.corrected(_counted(network, occupancy, occupancy.flow_counts, one_flow))
        let_in = (counted[..., ARRIVED] - counted[..., BLOCKED]).clip(0)
        if has_sla(network):
            late = late_share(network, counted[..., LATE], let_in)
            is_stuck = (flows[0] > 0) & ~occupancy.delay_counts.any(axis=(0, 2))
            late[:, is_stuck & ~np.isnan(late[0])] = 1
        let_in[MISSED] = let_in[0]
        admitted = np.where(counts_flows, let_in, admitted)
        blocked = counted[..., BLOCKED] / counted[..., ARRIVED].clip(1e-300)
        blocking = np.where(counts_flows, blocked.clip(max=1), blocking)
    carried_by_time = admitted - offered * (blocking - time_full)
    carried = np.where(counts_flows, offered * (1 - blocking), carried_by_time)
    if has_devices.any():
        # The table charges for time at the limit, in which a device may never send.
        cost += np.where(has_devices, blocking - time_full, 0) * blocking_cost(network)
    if occupancy.histograms is not None:
        histograms = partial(_pooled_histograms, occupancy, occupancy.histograms)
    # Runs that start near the steady state have only had episodes that the load allows.
    if occupancy.transients and not (occupancy.service and occupancy.service.is_bounded):
        possible = _possible_share(network, occupancy)
        # Among many slices the runs see local episodes often, and one of all slices never comes.
        possible *= tipping.clip(_IF_CALM) if network.num_slices > MANY_SLICES else 1
    if occupancy.held is not None:
        held_mhz = resample(occupancy, occupancy.held * channel_width_mhz(network))
    return Measurements(
        network,
        members,
        offered,
        flows,
        *_channel_use(network, occupancy, sampled, tipping),
        admitted,
        blocking,
        throughput_mbps=carried * network.flow_size_mbit,
        cost=cost,
        lone_rate_mbps=np.array(occupancy.lone_rate_mbps or network.clear_rate_mbps),
        latency_s=np.array(occupancy.latency_s or np.zeros(len(members))),
        late=late,
        histograms=histograms,
        possible=possible,
        tipping=tipping,
        one_flow=one_flow,
        counts_blocked=counts_flows,
        held_mhz=held_mhz,
    )


def _pooled_histograms(occupancy: Occupancy, by_slice: IntArray, members: IntArray) -> FloatArray:
    return resample(occupancy, by_slice[:, members].sum(axis=1, dtype=float))


def _channel_use(
    network: Network, occupancy: Occupancy, sampled: Counts, tipping: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The samples of `serving` and of `used_mhz`."""
    transients, service = occupancy.transients, occupancy.service
    in_use = occupancy.serving + (0 if occupancy.extra_width is None else occupancy.extra_width)
    widths_mhz, (cells, carrier_mhz) = channel_width_mhz(network), carriers(network)
    at_extremes_mhz = transients and np.minimum(transients.serving * widths_mhz, carrier_mhz[cells])
    serving = resample(occupancy, occupancy.serving, transients and transients.serving)
    used_mhz = resample(occupancy, in_use * widths_mhz, at_extremes_mhz)
    if service is None or occupancy.serving_at is None:
        return serving, used_mhz
    observed, counts = sampled.observed[0], np.arange(sampled.observed.shape[-1])
    most = network.max_flows if service.is_shared else network.channel_count
    by_count = np.minimum(counts, most[:, None], dtype=float)
    seen = np.average(occupancy.serving_at, 0, occupancy.run_weights)
    np.divide(seen, observed, out=by_count, where=observed > 0)
    widths = by_count.clip(max=1) if service.is_shared else by_count
    mhz_each = used_mhz[0] / (observed * widths).sum(axis=1).clip(1e-300)
    used_mhz = used_mhz + mhz_each * sampled.change_in(widths)
    if service.is_shared:
        busier = ((sampled.observed[MISSED] - observed) * widths).sum(axis=-1)
        used_mhz[MISSED] = used_mhz[0] + mhz_each * busier * (2 * tipping).clip(_IF_CALM, 1)
    return (serving + sampled.change_in(by_count)).clip(0), used_mhz.clip(0)


def _counted(
    network: Network, occupancy: Occupancy, flow_counts: FloatArray, one_flow: FloatArray
) -> FloatArray:
    """Flows per second that arrived, were blocked and were late, shape (samples, slices, 3).

    In the samples for missed congestion episodes, a few buffers' worth more are blocked and late.
    """
    rates = resample(occupancy, flow_counts * len(flow_counts) / occupancy.measured_s)
    missed = MISSED_EPISODES * network.max_flows * one_flow / network.num_slices**0.5
    rates[MISSED.start] += np.outer(missed, [2, 1, 1])
    return rates


def _tipping(network: Network, occupancy: Occupancy) -> FloatArray:
    """From 0 to 1, by the flows that each slice went on blocking after a congested start.

    One that drains at once has no congested state that could hold it, and that the runs may have
    missed. One that blocks several buffers' worth first has.
    """
    if not occupancy.transients or occupancy.has_two_regimes:
        return np.ones(network.num_slices)
    # Those starts are spread over a changing load, so few of them meet its peaks.
    least = 1 / 3 if occupancy.changing_load else 0
    empty, full = occupancy.transients.distribution[:, range(network.num_slices), network.max_flows]
    blocked = (full - empty) * occupancy.offered(network) * occupancy.transients.duration_s
    return np.interp(blocked / network.max_flows, _BUFFERS_TO_TIP, (least, 1))


def _possible_share(network: Network, occupancy: Occupancy) -> FloatArray:
    """The share of the missed episodes that each slice's load allows, shape (2, slices).

    A slice empties most often at zero interference, and fills most often at full interference.
    """
    rates = occupancy.changing_load.peak_rate if occupancy.changing_load else network.arrival_rate
    nearly_full = full_interference(network, rates)[np.arange(len(rates)), network.max_flows - 1]
    on_the_brink = np.stack([zero_interference(network).occupancy[:, 0], nearly_full])
    episodes = on_the_brink * rates * occupancy.measured_s
    return np.minimum(episodes / MISSED_EPISODES, 1)
