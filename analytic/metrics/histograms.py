"""The histograms of the flows that ended, by delay and by user throughput, and their quantiles.

Both lie in one row for each slice, so that kernels pass on a single array.
"""

import math

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import inlined

_BINS_PER_DECADE = 64
_BINS_PER_NAT = _BINS_PER_DECADE / math.log(10)
_DELAY_BINS, _THROUGHPUT_BINS = 18 * _BINS_PER_DECADE, 9 * _BINS_PER_DECADE
_DELAY_EDGES_S = np.logspace(-9, 9, _DELAY_BINS + 1)
_SHORTEST_DELAY_S, _LOWEST_MBPS = float(_DELAY_EDGES_S[0]), 1e-4
# Many flows get exactly the rate of an undisturbed channel. To find it within its bin, a bin also
# adds up its flows' places in it, in this many steps.
_PLACES = 64

ROW_LENGTH = _DELAY_BINS + 2 * _THROUGHPUT_BINS
DELAYS = slice(_DELAY_BINS)


@inlined
def count_ended_flow(row: IntArray, delay_s: float, size_mbit: float) -> None:
    nats = math.log(max(delay_s * (1 / _SHORTEST_DELAY_S), 1.0))
    row[min(int(nats * _BINS_PER_NAT), _DELAY_BINS - 1)] += 1
    nats = math.log(max(size_mbit / (max(delay_s, 1e-30) * _LOWEST_MBPS), 1.0))
    place = min(int(nats * (_BINS_PER_NAT * _PLACES)), _THROUGHPUT_BINS * _PLACES - 1)
    row[_DELAY_BINS + place // _PLACES] += 1
    row[_DELAY_BINS + _THROUGHPUT_BINS + place // _PLACES] += place % _PLACES


class Quantiles:
    """Of some rows of histograms. A quantile is NaN where no flow ended."""

    def __init__(self, rows: FloatArray) -> None:
        ends = [_DELAY_BINS, _DELAY_BINS + _THROUGHPUT_BINS]
        self._delays, self._throughputs, self._places = np.split(rows, ends, axis=1)
        self._below = self._delays.cumsum(axis=1), self._throughputs.cumsum(axis=1)
        self._rows = np.arange(len(rows))

    def delay_s(self, share: float) -> FloatArray:
        """A bin's flows are taken to be spread evenly over it."""
        bins, beyond = self._find(self._below[0], share)
        with np.errstate(invalid="ignore"):
            within = 1 - beyond / self._delays[self._rows, bins]
        return _DELAY_EDGES_S[bins] * 10 ** (within / _BINS_PER_DECADE)

    def throughput_mbps(self, share: float) -> FloatArray:
        """As many of a bin's flows as both neighbours have are spread. The rest share one rate.

        It is also NaN in the first and the last bin, which hold all that is out of range.
        """
        bins, beyond = self._find(self._below[1], share)
        is_in_range = (bins > 0) & (bins < _THROUGHPUT_BINS - 1)
        around = np.clip(bins[:, None] + np.arange(-1, 2), 0, _THROUGHPUT_BINS - 1)
        before, count, after = self._throughputs[self._rows[:, None], around].T
        spread, rank = np.min([before, count, after], axis=0).clip(1e-300), count - beyond
        alike, places = count - spread, (self._places[self._rows, bins] + count / 2) / _PLACES
        with np.errstate(all="ignore"):
            their_place = np.nan_to_num((places - spread / 2) / alike).clip(0, 1)
            within = np.clip(their_place, (rank - alike) / spread, rank / spread)
            found = _LOWEST_MBPS * 10 ** ((bins + within.clip(0, 1)) / _BINS_PER_DECADE)
        return np.where(is_in_range, found, np.nan)

    def _find(self, below: FloatArray, share: float) -> tuple[IntArray, FloatArray]:
        """The bin that holds the quantile, and how many of its flows lie beyond."""
        wanted = share * below[:, -1]
        bins = (below >= wanted[:, None]).argmax(axis=1)
        return bins, below[self._rows, bins] - wanted
