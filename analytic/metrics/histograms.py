"""The histograms of the flows that ended, by delay and by user throughput, and their quantiles.

Both lie in one row for each slice, so that kernels pass on a single array. Many flows can have
exactly one value, such as the rate of an undisturbed channel. To find it within its bin, each
histogram's counts are followed by the sums of the flows' places in their bins.
"""

import math

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import inlined

_BINS_PER_DECADE, _PLACES_PER_BIN = 64, 64
_PLACES_PER_NAT = _BINS_PER_DECADE * _PLACES_PER_BIN / math.log(10)
_SHORTEST_DELAY_S, _DELAY_BINS = 1e-9, 18 * _BINS_PER_DECADE
_LOWEST_MBPS, _THROUGHPUT_BINS = 1e-4, 9 * _BINS_PER_DECADE

ROW_LENGTH = 2 * (_DELAY_BINS + _THROUGHPUT_BINS)
DELAYS = slice(_DELAY_BINS)


@inlined
def count_ended_flow(row: IntArray, delay_s: float, size_mbit: float) -> None:
    _count(row, 0, _DELAY_BINS, delay_s * (1 / _SHORTEST_DELAY_S))
    _count(row, 2 * _DELAY_BINS, _THROUGHPUT_BINS, size_mbit / (max(delay_s, 1e-30) * _LOWEST_MBPS))


@inlined
def _count(row: IntArray, first: int, bins: int, over_lowest: float) -> None:
    place = int(min(math.log(max(over_lowest, 1.0)) * _PLACES_PER_NAT, bins * _PLACES_PER_BIN - 1))
    row[first + place // _PLACES_PER_BIN] += 1
    row[first + bins + place // _PLACES_PER_BIN] += place % _PLACES_PER_BIN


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
