"""Measure a policy's long-run state by simulation, with a warm-up that is shown to be enough.

Half the runs start empty and half start full. Until the two halves meet, the network still
remembers its start. One that tips into congestion can take very long to forget it. A load
that changes is measured in windows of its cycle, which `windows` chooses.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from analytic.core.arrays import FloatArray
from analytic.metrics.occupancy import ChangingLoad, Occupancy, Transients
from analytic.metrics.zero_interference import zero_interference
from analytic.network import Network, saturated_rates
from analytic.radio.overlaps import slice_homes
from ranslice_gym.sim.runs import Driver, Runs
from ranslice_gym.sim.setup import Setup
from ranslice_gym.sim.windows import RUNS, Cycle, Windows

DEFAULT_FLOWS = 300_000
# Each run pays for a warm-up, so large networks get fewer. Their many slices average the noise.
# The number does not depend on the load, so that the points of a sweep can be paired by run.
_RUNS_BY_CHANNELS = ((128, 32), (384, 16), (np.inf, 8))
# More sub-environments make fewer calls of the policy, while their warm-ups stay a small part.
_MAX_SUB_ENVIRONMENTS_PER_RUN = 8
_WARM_UPS_PER_MEASUREMENT = 5
_MAX_NOMINAL_WARM_UP_FLOWS = 200_000
_CHEAP_WARM_UP_FLOWS = 100_000
# A slow network may take this many times the flows asked for: first to settle, then to be measured.
_MOST_PATIENCE, _PATIENCE_TIMES_CHANNELS = 100, 1_200
# In units of the time that the halves took to meet: each run's warm-up, and all measurement.
_MEETING_TIMES_TO_WARM_UP, _MEETING_TIMES_TO_MEASURE = 1.5, 64
_FIRST_WINDOW, _WINDOW_GROWTH = 1 / 40, 1.35
# How often halves that do agree may be found apart: while settling, and in the final measurement.
_STRICT, _LENIENT = 0.15, 1e-5
# Common traffic shows a difference long after it has ceased to matter.
_NEGLIGIBLE_EXCESS = 0.01
# Under a load that changes: the least warm-up of a window, as a share of the nominal one.
_LEAD_IN = 1 / 6
# Periods with tabulated rates are cheap, and may take more flows to cover a cycle whole.
_COVER_TIMES_CHANNELS = 10_000
_MOST_ALLOWANCE = 8


def simulate(
    network: Network,
    driver: Driver,
    setup: Setup,
    *,
    flows: int = DEFAULT_FLOWS,
    seed: int = 0,
    is_costly: bool = False,
    source: str = "The policy's result",
    progress: Callable[[int, int], None] = lambda done, planned: None,
) -> Occupancy:
    """Time averages over independent runs that offer about `flows` flows or more, after a warm-up.

    The measured traffic depends on the seed and the network alone, however long the policy takes
    to settle. That gives policies common random numbers.

    Args:
        is_costly: Decisions are slow, so a slow network gets a tenth of the extra flows.
        source: How errors refer to the policy's scores.
        progress: Called with the flows simulated and those planned, which may grow.
    """
    is_small = network.num_channels <= _RUNS_BY_CHANNELS[0][0]
    patience = min(_MOST_PATIENCE, _PATIENCE_TIMES_CHANNELS / network.num_channels) * is_small
    patience = max(patience / (10 if is_costly else 1), 1)
    more = _allowance_for_devices(network, setup)
    flows, patience = int(flows * more), max(patience / more, 1)
    simulation = _Simulation(network, driver, setup, flows, seed, patience, source, progress)
    found = (
        simulation.over_cycle(simulation.cycle)
        if simulation.cycle
        else simulation.at_constant_load()
    )
    return replace(found, flows=int(found.flows / more))


def _allowance_for_devices(network: Network, setup: Setup) -> float:
    """The many small flows of periodic devices would leave the others unseen, so they are extra."""
    is_random = np.array([not provider.devices for provider, _ in slice_homes(network.scenario)])
    random_rate = network.arrival_rate[is_random].sum()
    if not (setup.task.is_periodic and random_rate) or is_random.all():
        return 1.0
    return float(min(network.arrival_rate.sum() / random_rate, _MOST_ALLOWANCE))


@dataclass
class _Simulation:
    """Find how long the network remembers its start, warm it up for longer, and measure.

    Attributes:
        patience: A slow network may take this many times `flows`.
    """

    network: Network
    driver: Driver
    setup: Setup
    flows: int
    seed: int
    patience: float
    source: str
    progress: Callable[[int, int], None]

    def __post_init__(self) -> None:
        network, schedule = self.network, self.setup.traffic.cycle(self.network)
        self._schedule = schedule and schedule._replace(start_s=0.0)
        self.cycle = schedule and Cycle(schedule, network.arrival_rate)
        rates = self.cycle.mean_rate if self.cycle else network.arrival_rate
        self.rate, self._done_flows, self._flows_ahead = rates.sum() or 1.0, 0.0, 0.0
        self._forgetting_s, self._draining_s = _time_scales_s(network, rates)
        self.nominal_s = self._forgetting_s + self.setup.task.settling_s

    def at_constant_load(self) -> Occupancy:
        """The runs that settled go on to be measured."""
        total_s, nominal_s, channels = (
            self.flows / self.rate,
            self.nominal_s,
            self.network.num_channels,
        )
        count = next(runs for most, runs in _RUNS_BY_CHANNELS if channels <= most)
        per_run = total_s / count / nominal_s / _WARM_UPS_PER_MEASUREMENT
        size = count * int(np.clip(per_run, 1, _MAX_SUB_ENVIRONMENTS_PER_RUN))
        is_cheap = count == _RUNS_BY_CHANNELS[0][1]
        is_cheap &= size * nominal_s * self.rate <= max(self.flows, _CHEAP_WARM_UP_FLOWS)
        runs = self._new_runs(count, size)
        lead_in_s = runs.whole(nominal_s if is_cheap else nominal_s / 16)
        self._flows_ahead = (lead_in_s + runs.whole(total_s / size)) * size * self.rate
        runs.start_empty_and_full(np.random.default_rng([self.seed, 2]))
        self._settle(runs)
        meeting_s = self._transients.duration_s
        # Where the nominal warm-up is cheap and was shown to be enough, runs start as episodes do.
        restarts = is_cheap and 2 * meeting_s <= nominal_s
        if restarts:
            runs.start(np.random.default_rng(self.seed))
            self.driver.begin(runs)
        else:
            warm_s = runs.whole(_MEETING_TIMES_TO_WARM_UP * meeting_s - lead_in_s)
            if self._have_met and warm_s > meeting_s:
                self._run(runs, meeting_s, warm_s)
            runs.carry_over(np.random.default_rng(self.seed))
        found = self._measure(runs, lead_in_s, runs.whole(self._total_s() / size), count)
        return replace(found, has_two_regimes=False) if restarts else found

    def over_cycle(self, cycle: Cycle) -> Occupancy:
        """Each window has its place in the cycle, so its warm-up has to be known beforehand.

        Pairs of runs find it. Both of a pair get the same load and traffic, and differ in start.
        """
        pilot, task = self._new_runs(2 * RUNS, 2 * RUNS), self.setup.task
        # Counts can agree before the flows have their true ages, which takes a buffer's draining.
        lead_in_s = max(self._forgetting_s * _LEAD_IN, 2 * self._draining_s) + task.settling_s
        lead_in_s, channels = pilot.whole(lead_in_s), self.network.rate_model.channels
        is_cheap = task.is_periodic and (channels["first_rate"] >= 0).all()
        cover = min(_COVER_TIMES_CHANNELS / len(channels), _MOST_PATIENCE) * is_cheap

        def plan(total_s: float, warm_up_s: float) -> Windows:
            wanted_s = total_s / RUNS
            spare_s = max(
                self.nominal_s, wanted_s / 3, min(cover * wanted_s, 1.2 * cycle.duration_s)
            )
            return cycle.windows(wanted_s, spare_s, warm_up_s, pilot.whole, self.seed)

        windows = plan(self.flows / self.rate, lead_in_s)
        self._flows_ahead = windows.flows * (1 + lead_in_s / windows.length_s)
        # One window of each run, from all strata.
        strata = np.linspace(0, len(windows.start_s) // RUNS, RUNS, endpoint=False).astype(int)
        pilot.place_in_cycle(windows.start_s[strata * RUNS + np.arange(RUNS)].repeat(2) - lead_in_s)
        pilot.start_empty_and_full(np.random.default_rng([self.seed, 2]))
        pilot.carry_over(np.random.default_rng([self.seed, 5]), in_pairs=True)
        self._settle(pilot)
        meeting_s, total_s = self._transients.duration_s, self._total_s()
        warm_up_s = meeting_s * (_MEETING_TIMES_TO_WARM_UP if self._have_met else 1)
        # Other windows mean other traffic, so policies keep theirs unless they are far too short.
        are_short = total_s > 2 * windows.length_s * len(windows.start_s)
        are_short |= warm_up_s > 2 * (lead_in_s + windows.length_s)
        if are_short and 2 * meeting_s > self.nominal_s:
            windows = plan(total_s, warm_up_s)
        runs = self._new_runs(len(windows.start_s), len(windows.start_s))
        early_s = runs.whole(max(warm_up_s - lead_in_s, 0))
        runs.place_in_cycle(windows.start_s - lead_in_s - early_s)
        runs.start_empty_and_full(np.random.default_rng([self.seed, 6]))
        self.driver.begin(runs)
        if early_s:
            self._run(runs, 0, early_s)
        runs.place_in_cycle(windows.start_s - lead_in_s)
        runs.carry_over(np.random.default_rng(self.seed))
        found = self._measure(runs, lead_in_s, windows.length_s, RUNS, windows.weights)
        load = ChangingLoad(
            cycle.mean_rate, cycle.peak_rate, windows.peak_weight, windows.misses_peaks
        )
        return replace(found, changing_load=load, flows=int(windows.flows))

    def _new_runs(self, count: int, size: int) -> Runs:
        return Runs(self.network, self.setup, count, size, self.source, self._schedule)

    def _settle(self, runs: Runs) -> None:
        """Run through growing windows until the halves meet in one, or patience ends."""
        self.driver.begin(runs)
        limit_s = max(2 * self.nominal_s, self.patience * (self.flows / self.rate / runs.size))
        from_s, until_s, seconds_at, serving_s = 0.0, self.nominal_s * _FIRST_WINDOW, 0.0, 0.0
        while True:
            until_s = runs.whole(until_s)
            distribution, serving = self._run(runs, from_s, until_s)
            seconds_at += _halves(distribution).mean(axis=1) * (until_s - from_s)
            serving_s += _halves(serving).mean(axis=1) * (until_s - from_s)
            self._have_met = not _are_apart(self.network, distribution, _STRICT, bool(self.cycle))
            # Until all have been through the cycle, one pair may be alone at a load that tips.
            is_early = self.cycle and until_s < self.cycle.duration_s
            waits = is_early and _one_pair_is_apart(self.network, distribution)
            if (self._have_met and not waits) or until_s >= limit_s:
                means = np.divide(seconds_at, until_s), np.divide(serving_s, until_s)
                self._transients = Transients(*means, until_s)
                return
            from_s, until_s = until_s, until_s * _WINDOW_GROWTH

    def _total_s(self) -> float:
        """The time to measure in all, which is longer if the halves were slow to meet."""
        total_s, meeting_s = self.flows / self.rate, self._transients.duration_s
        if not (self._have_met and 2 * meeting_s > self.nominal_s):
            return total_s
        return max(total_s, min(_MEETING_TIMES_TO_MEASURE * meeting_s, self.patience * total_s))

    def _measure(
        self,
        runs: Runs,
        from_s: float,
        length_s: float,
        count: int,
        weights: FloatArray | None = None,
    ) -> Occupancy:
        """Pool the tally's rows into `count` runs, by their weights."""
        self._flows_ahead, tally, measured_s = 0.0, runs.tally, length_s * runs.size
        distribution, serving = self._run(runs, from_s, from_s + length_s)
        shares = np.reshape(np.ones(count) if weights is None else weights, (-1, count))

        by = shares / shares.mean(axis=0)

        def pooled(rows: np.ndarray) -> np.ndarray:
            if weights is None:
                return rows
            return np.einsum("wr,wr...->r...", by, rows.reshape(*by.shape, *rows.shape[1:]))

        distribution = pooled(distribution) / len(shares)
        false_alarms = _LENIENT if self._have_met else _STRICT
        return Occupancy(
            "simulation",
            distribution,
            pooled(serving) / len(shares),
            pooled(tally.histograms),
            measured_s=measured_s,
            transients=self._transients,
            has_two_regimes=_are_apart(self.network, distribution, false_alarms),
            reassignments=pooled(tally.reassignments) * count / measured_s,
            flow_counts=pooled(tally.flow_counts),
            flows=int(measured_s * self.rate),
            run_weights=shares.mean(axis=0),
            extra_width=pooled(tally.extra_width_s) * count / measured_s,
        )

    def _run(self, runs: Runs, from_s: float, until_s: float) -> tuple[FloatArray, FloatArray]:
        now_s, rate = runs.state.clocks["now_s"], runs.size * self.rate
        earlier = self._done_flows - now_s.mean() * rate
        self._done_flows = earlier + until_s * rate

        def report() -> None:
            planned = int(self._done_flows + self._flows_ahead)
            self.progress(min(int(earlier + now_s.mean() * rate), planned), planned)

        found = runs.measure(self.driver, from_s, until_s, report)
        report()
        return found


def _halves(by_run: FloatArray) -> FloatArray:
    """The runs that started empty, then those that started full."""
    return np.stack([by_run[::2], by_run[1::2]])


def _are_apart(
    network: Network, distribution: FloatArray, false_alarms: float, are_paired: bool = False
) -> bool:
    """Whether the runs that started full still cost more: in all, or in any one slice."""
    costs = (distribution * zero_interference(network).cost).sum(axis=-1)
    empty, full = _halves(np.c_[costs.sum(axis=1), costs])
    variance, freedom = empty.var(axis=0, ddof=1) + full.var(axis=0, ddof=1), len(costs) - 2
    slack = 1e-9
    if are_paired:
        variance, freedom = (full - empty).var(axis=0, ddof=1), len(full) - 1
        slack += _NEGLIGIBLE_EXCESS * abs(empty.mean(axis=0))
    shares = np.append(false_alarms, np.full(network.num_slices, false_alarms / network.num_slices))
    margin = stdtrit(freedom, 1 - shares) * np.sqrt(variance / len(full)) + slack
    return bool((full.mean(axis=0) - empty.mean(axis=0) > margin).any())


def _one_pair_is_apart(network: Network, distribution: FloatArray) -> bool:
    """By much, and by far more than chance has put any pair apart the other way."""
    empty, full = _halves((distribution * zero_interference(network).cost).sum(axis=(1, 2)))
    return (full - empty).max() > 3 * max((empty - full).max(), 0) + abs(empty.mean()) / 4


def _time_scales_s(network: Network, arrival_rates: FloatArray) -> tuple[float, float]:
    """The longest that a slice takes to forget its start if it does not tip, and to drain.

    The first is ten of its slowest flows, plus the time a random walk takes to cross its buffer.
    """
    loaded, slowest = arrival_rates > 0, saturated_rates(network)
    if not loaded.any():
        return 1.0, 0.0
    crossing_s = 4 * network.max_flows**2 / (arrival_rates + slowest)
    forgetting_s = (10 * network.channel_count / slowest + crossing_s)[loaded].max()
    forgetting_s = min(forgetting_s, _MAX_NOMINAL_WARM_UP_FLOWS / arrival_rates.sum())
    return float(forgetting_s), min((network.max_flows / slowest)[loaded].max(), forgetting_s / 2)
