"""Where in a load's cycle to measure, when a simulation cannot afford all of it many times.

The cycle is cut into tiles. Every run draws its own stratified sample of them, in which a high load
is likelier, and a window weighs the inverse of its chance. So the runs are independent, and each
is an estimate for the whole cycle. Nothing here depends on the policy.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray
from ranslice_gym.traffic.schedule import Schedule, as_entries, mean_arrival_rates

# The number does not depend on the load, so that any two simulations can be paired by run.
RUNS = 12
_FEWEST_WINDOWS, _MOST_WINDOWS, _MOST_TILES = 4, 32, 20_000
# Each window has histograms for each slice.
_MOST_HISTOGRAMS = 24_000
# Covering the cycle whole removes so much noise that it may take this many times as long.
_WORTH_COVERING = 1.5
# Congestion rises steeply with the load, so a stretch of time is rated by this power of it.
_STEEPNESS = 4


class Windows(NamedTuple):
    """Sub-environment i measures one window, for run i modulo `RUNS`.

    Attributes:
        start_s: Each one's place in the cycle.
        weights: Their mean is 1.
        flows: The arrivals that they can expect, all together.
        peak_weight: By slice, the weight of the windows in which its load is high.
        misses_peaks: Their sample of some slice's load falls short of its peaks.
    """

    start_s: FloatArray
    weights: FloatArray
    length_s: float
    flows: float
    peak_weight: FloatArray
    misses_peaks: bool


class Cycle:
    """A load that repeats, in flows per second. Slices with the same factors make one series."""

    def __init__(self, schedule: Schedule, stated: FloatArray) -> None:
        self.duration_s = schedule.cycle_s
        self.mean_rate = mean_arrival_rates(schedule, stated, schedule.cycle_s)
        self.peak_rate = stated.copy()
        self._series, self._members = [], []
        for series in schedule.distinct_entries():
            members = np.array([series is entries for entries in schedule.entries])
            if not len(series):
                series = as_entries(np.array([0, schedule.cycle_s]), np.ones(2))
            peak = series["value"].max()
            self.peak_rate[members] *= peak
            if self.mean_rate[members].any():
                self._series.append((series["time_s"], series["value"][:-1] / peak))
                self._members.append(members)
        self._peak_rates = np.array([self.peak_rate[members].sum() for members in self._members])

    def windows(
        self,
        wanted_s: float,
        spare_s: float,
        warm_up_s: float,
        whole: Callable[[float], float],
        seed: int,
    ) -> Windows:
        """Times are those of one run at the mean load. Busier windows are made shorter.

        Args:
            wanted_s: The time to measure.
            spare_s: What may be added, for the windows' warm-ups and to cover the cycle.
            whole: Rounds a time up to one at which the runs can stop.
        """
        busier = 1.0
        for _ in range(8):
            count, tiles, length_s = self._sizes(
                wanted_s / busier, spare_s / busier, warm_up_s, whole
            )
            tile_s = self.duration_s / tiles
            starts_s = np.arange(tiles) * tile_s
            # A backlog outlasts its burst, and a window begins anywhere in its tile.
            lead_s = warm_up_s / 2
            stress = self._means(_STEEPNESS, starts_s - lead_s, lead_s + tile_s + length_s)
            chances = _chances(_importance(stress), count)
            rates = self._peak_rates @ self._means(1, starts_s, tile_s + length_s)
            before, busier = busier, chances @ rates / count / (rates.mean() or 1)
            if busier < 1.1 * before:
                break
        generator = np.random.default_rng([seed, 4])
        offsets_s = generator.random(RUNS) * tile_s
        order = np.lexsort((stress.sum(axis=0), chances % 1 > 0))
        draws = np.arange(count)[:, None] + generator.random((count, RUNS))
        drawn = order[chances[order].cumsum().searchsorted(draws).clip(max=tiles - 1)]
        start_s, weights = (starts_s[drawn] + offsets_s).ravel(), 1 / chances[drawn].ravel()
        weights /= weights.mean()
        flows = self._peak_rates @ self._means(1, start_s, length_s).sum(axis=1) * length_s
        seen = self._means(_STEEPNESS, start_s, length_s) * weights
        peak_weight = np.ones(len(self.mean_rate))
        for members, stress_seen in zip(self._members, seen, strict=True):
            peak_weight[members] = np.average(weights, weights=stress_seen + 1e-300)
        return Windows(start_s, weights, length_s, flows, peak_weight, self._falls_short(seen))

    def _sizes(
        self, wanted_s: float, spare_s: float, warm_up_s: float, whole: Callable[[float], float]
    ) -> tuple[int, int, float]:
        """A run's windows, the cycle's tiles, and a window's length: a tile, or whole cycles."""
        cycle_s, total_s = self.duration_s, wanted_s + spare_s
        covers = cycle_s + warm_up_s <= _WORTH_COVERING * max(total_s, _FEWEST_WINDOWS * warm_up_s)
        least_s = max(wanted_s, cycle_s * covers)
        most = np.clip(_MOST_HISTOGRAMS // RUNS // len(self.mean_rate), 1, _MOST_WINDOWS)
        affordable = min(total_s - least_s, total_s / 2) // warm_up_s
        count = min(max(affordable, 1 if covers else _FEWEST_WINDOWS), most)
        measured_s = max(least_s, min(total_s - count * warm_up_s, cycle_s), count * warm_up_s / 2)
        cycles = measured_s / count / cycle_s
        length_s = whole(cycle_s * round(cycles) if cycles > 1 else cycle_s / round(1 / cycles))
        tiles = min(max(round(cycle_s / length_s), 1), _MOST_TILES)
        return max(math.ceil(measured_s / length_s - 0.1), tiles * covers, 1), tiles, length_s

    def _means(self, power: int, start_s: FloatArray, length_s: float) -> FloatArray:
        """Of each series over its peak, to a power, in each window. Shape (series, windows)."""
        cycles, within_s = np.divmod([start_s, start_s + length_s], self.duration_s)
        means = np.zeros((len(self._series), len(start_s)))
        for row, (times_s, factors) in zip(means, self._series, strict=True):
            sums = np.append(0, np.cumsum(np.diff(times_s) * factors**power))
            before, after = np.interp(within_s, times_s, sums)
            row[:] = (after - before + (cycles[1] - cycles[0]) * sums[-1]).clip(0) / length_s
        return means

    def _falls_short(self, seen: FloatArray) -> bool:
        """The load is known, so it shows whether these windows can stand for the cycle."""
        by_run = seen.reshape(len(seen), seen.shape[1] // RUNS, RUNS).mean(axis=1)
        truth = self._means(_STEEPNESS, np.zeros(1), self.duration_s)[:, 0]
        margin = np.maximum(5 * by_run.std(axis=1, ddof=1) / RUNS**0.5, truth / 4)
        return bool((truth - by_run.mean(axis=1) > margin).any())


def _importance(stress: FloatArray) -> FloatArray:
    """Three equal parts: every tile alike, by the square of the load, and by its rarity.

    The last finds a burst however short or mild it is. A tile counts as in its worst series.
    """
    levels = np.round(np.log(stress.clip(1e-12)) * 2)
    importance = np.full(stress.shape[1], 1 / stress.shape[1])
    as_high = [np.sort(-series).searchsorted(-series, "right") for series in levels]
    for part in (stress.clip(1e-300) ** 0.5, 1 / np.reshape(as_high, levels.shape)):
        worst = (part / part.sum(axis=1, keepdims=True)).max(axis=0, initial=1e-300)
        importance += worst / worst.sum()
    return importance


def _chances(importance: FloatArray, count: int) -> FloatArray:
    """How often a run measures each tile, on average. From 1 up it is whole, and so certain."""
    # Unequal in the last digits, tiles gain their next window one at a time.
    shares = importance / importance.sum() * (1 + 1e-9 * np.arange(len(importance)))

    def scaled(scale: float) -> FloatArray:
        wanted = shares * scale
        return np.where(wanted < 1, np.maximum(wanted, count >= len(shares)), np.floor(wanted))

    low, high = 0.0, 2.0 * count + 2
    for _ in range(64):
        middle = (low + high) / 2
        low, high = (middle, high) if scaled(middle).sum() <= count else (low, middle)
    chances = scaled(low)
    if (left := chances < 1).any():
        chances[left] *= (count - chances[~left].sum()) / chances[left].sum()
    return chances
