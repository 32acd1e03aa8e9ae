"""The one result type: what every method finds, and all that the KPIs need.

A simulation counts its flows' delays and throughputs in two histograms. Both lie in one row for
each slice, so that kernels pass on a single array. Many flows can have exactly one value, such as
the rate of an undisturbed channel. To find it within its bin, each histogram's counts are followed
by the sums of the flows' places in their bins.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import inlined
from analytic.network.network import Network

# A bin spans 3.7%, and a place in it under 0.1%.
_BINS_PER_DECADE, _PLACES_PER_BIN = 64, 64
_PLACES_PER_NAT = _BINS_PER_DECADE * _PLACES_PER_BIN / math.log(10)
_SHORTEST_DELAY_S, _DELAY_BINS = 1e-9, 18 * _BINS_PER_DECADE
_LOWEST_MBPS, _THROUGHPUT_BINS = 1e-4, 9 * _BINS_PER_DECADE

ROW_LENGTH = 2 * (_DELAY_BINS + _THROUGHPUT_BINS)
DELAYS = slice(_DELAY_BINS)
# The last axis of `Occupancy.flow_counts`.
ARRIVED, BLOCKED, LATE = range(3)


@inlined
def count_ended_flow(row: IntArray, delay_s: float, size_mbit: float, times: int = 1) -> None:
    _count(row, 0, _DELAY_BINS, delay_s * (1 / _SHORTEST_DELAY_S), times)
    over_lowest = size_mbit / (max(delay_s, 1e-30) * _LOWEST_MBPS)
    _count(row, 2 * _DELAY_BINS, _THROUGHPUT_BINS, over_lowest, times)


@inlined
def _count(row: IntArray, first: int, bins: int, over_lowest: float, times: int) -> None:
    place = int(min(math.log(max(over_lowest, 1.0)) * _PLACES_PER_NAT, bins * _PLACES_PER_BIN - 1))
    row[first + place // _PLACES_PER_BIN] += times
    row[first + bins + place // _PLACES_PER_BIN] += times * (place % _PLACES_PER_BIN)


class Quantiles:
    """Of some rows of histograms. A quantile is NaN where no flow ended."""

    def __init__(self, rows: FloatArray) -> None:
        delays, throughputs = np.split(rows, [2 * _DELAY_BINS], axis=1)
        self._delays, self._throughputs = _Histograms(delays), _Histograms(throughputs)

    def delay_s(self, share: float) -> FloatArray:
        return _SHORTEST_DELAY_S * 10 ** (self._delays.bins_below(share) / _BINS_PER_DECADE)

    def throughput_mbps(self, share: float) -> FloatArray:
        """It is also NaN in the first and the last bin, which hold all that is out of range."""
        bins = self._throughputs.bins_below(share)
        is_in_range = (bins > 1) & (bins < _THROUGHPUT_BINS - 1)
        return np.where(is_in_range, _LOWEST_MBPS * 10 ** (bins / _BINS_PER_DECADE), np.nan)


class _Histograms:
    def __init__(self, rows: FloatArray) -> None:
        self._counts, self._places = np.split(rows, 2, axis=1)
        self._below = self._counts.cumsum(axis=1)

    def bins_below(self, share: float) -> FloatArray:
        """A bin's flows are evenly spread, but for those by which it towers over a neighbour."""
        rows, wanted = np.arange(len(self._counts)), share * self._below[:, -1]
        bins = (self._below >= wanted[:, None]).argmax(axis=1)
        around = np.clip(bins + np.arange(-1, 2)[:, None], 0, self._counts.shape[1] - 1)
        count, least = self._counts[rows, bins], self._counts[rows, around].min(axis=0)
        rank = count - (self._below[rows, bins] - wanted)
        with np.errstate(all="ignore"):
            towers = count > 2 * least + 3 * np.sqrt(count)
            alike, spread = count - least, least.clip(1e-300)
            places = (self._places[rows, bins] + count / 2) / _PLACES_PER_BIN
            shared = np.clip((places - least / 2) / alike, (rank - alike) / spread, rank / spread)
            return bins + np.where(towers, shared, rank / count).clip(0, 1)


class Transients(NamedTuple):
    """As in `Occupancy`, for two runs: from an empty start and from a full one, until they met."""

    distribution: FloatArray
    serving: FloatArray
    duration_s: float
    completions: FloatArray | None = None
    closed: FloatArray | None = None


class Service(NamedTuple):
    """What is known of how a simulation's slices were served.

    Attributes:
        is_balanced: By slice: its arrivals are Poisson at a constant load, and its sizes are
            exponential and unknown to the policy and the scheduler. Only `max_flows` blocks them.
        is_shared: A slice's flows all transmit and share its rate, rather than take a channel each.
        is_bounded: No flow waits beside a vacant channel of its slice, and rates are averaged. So
            a slice's service lies between that at zero interference and that at full interference.
    """

    is_balanced: tuple[bool, ...]
    is_shared: bool
    is_bounded: bool


class ChangingLoad(NamedTuple):
    """A daily or measured load.

    Attributes:
        mean_rate, peak_rate: Flows per second, by slice.
        peak_weight: By slice, what a second at a high load counts for. The mean second has 1.
        is_missed: The simulation saw too little of the peaks.
    """

    mean_rate: FloatArray
    peak_rate: FloatArray
    peak_weight: FloatArray
    is_missed: bool


@dataclass(frozen=True, eq=False)
class Occupancy:
    """The long-run state of every slice.

    Attributes:
        distribution: Probability of each flow count, shape (runs, slices, max K + 1). A solver
            has one run; a simulation has several independent ones of equal length.
        serving: Mean number of flows that hold a channel, shape (runs, slices).
        histograms: Of the simulated flows that ended, shape (runs, slices, `ROW_LENGTH`).
        converged: False if a solver stopped before it reached its tolerance.
        residual: The solver's own measure of its error, if it has one.
        measured_s: The simulated time of all runs together, without their warm-ups.
        transients: How the simulated network left its extremes.
        has_two_regimes: The even runs started empty and the odd ones full, and they never met.
        reassignments: Channels taken from their flows per second, shape (runs,), if it is known.
        flow_counts: Simulated flows that arrived, were blocked and were late, by run and slice.
        flows: The arrivals that the measured time can expect, as the option `flows` counts them.
        run_weights: What each run counts for, if not all alike. Their mean is 1.
        changing_load: Set if arrivals do not see time averages, so that flows must be counted.
        extra_width: What the borrowed channels in `serving` are wider than the slice's own, in its
            own channels, shape (runs, slices). None stands for 0.
        lone_rate_mbps: What a lone flow of each slice gets. None stands for one of its channels.
        latency_s: What each slice's flows take beyond their time in `distribution`, if anything.
        held: In a periodic task, the spectrum that each slice is granted, used or not. In its own
            channels, shape (runs, slices).
        closed: The share of time in which an admission limit below `max_flows` turned arrivals
            away, shape (runs, slices). None stands for 0.
        service: Set by a simulation, which then also gives the last three.
        completions: `distribution` times the mean service rate at each count, in flows per second.
        serving_at: `distribution` times the mean number that hold a channel at each count.
        offered_mbps: The traffic that came, shape (runs, slices).
    """

    method: str
    distribution: FloatArray
    serving: FloatArray
    histograms: IntArray | None = None
    converged: bool = True
    residual: float | None = None
    measured_s: float = 0.0
    transients: Transients | None = None
    has_two_regimes: bool = False
    reassignments: FloatArray | None = None
    flow_counts: FloatArray | None = None
    flows: int = 0
    run_weights: FloatArray | None = None
    changing_load: ChangingLoad | None = None
    extra_width: FloatArray | None = None
    lone_rate_mbps: tuple[float, ...] | None = None
    latency_s: tuple[float, ...] | None = None
    held: FloatArray | None = None
    closed: FloatArray | None = None
    service: Service | None = None
    completions: FloatArray | None = None
    serving_at: FloatArray | None = None
    offered_mbps: FloatArray | None = None

    @property
    def delay_counts(self) -> IntArray | None:
        """Simulated flows by their delay, shape (runs, slices, bins)."""
        return None if self.histograms is None else self.histograms[..., DELAYS]

    def offered(self, network: Network) -> FloatArray:
        """Each slice's mean flows per second."""
        return self.changing_load.mean_rate if self.changing_load else network.arrival_rate


class SolvedGroup(NamedTuple):
    """What a solver found for some slices: the distribution of each one's flow count."""

    slices: IntArray
    marginals: Sequence[FloatArray]
    converged: bool = True
    residual: float = 0.0


def solved_occupancy(method: str, network: Network, groups: Sequence[SolvedGroup]) -> Occupancy:
    """Join the groups. Other slices are empty, and no flow waits beside a vacant channel."""
    distribution = np.zeros((network.num_slices, network.max_flows.max() + 1))
    distribution[:, 0] = 1
    for group in groups:
        for index, marginal in zip(group.slices, group.marginals, strict=True):
            distribution[index, : len(marginal)] = marginal
    busy = np.minimum(np.arange(distribution.shape[-1]), network.channel_count[:, None])
    serving = (distribution * busy).sum(axis=-1)[None]
    converged = all(group.converged for group in groups)
    residual = max((group.residual for group in groups), default=0.0)
    return Occupancy(method, distribution[None], serving, converged=converged, residual=residual)
