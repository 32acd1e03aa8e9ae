"""Measure a policy's long-run state by simulation, with a warm-up that is shown to be enough.

Half the runs start below the steady state and half above it. Until they meet, the network
remembers its start. One that tips into congestion can take very long to forget it. A load
that changes is measured in windows of its cycle, which `windows` chooses.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from analytic import Network
from analytic.core.arrays import FloatArray
from analytic.network.network import saturated_rates
from analytic.network.radio.rate_tables import slice_homes
from analytic.queueing.measurements import MANY_SLICES
from analytic.queueing.occupancy import ChangingLoad, Occupancy, Service, Transients
from analytic.queueing.single_queue import zero_interference
from ranslice_gym.settings import silent
from ranslice_gym.sim.runs import Driver, Runs
from ranslice_gym.sim.setup import EXPONENTIAL, Setup
from ranslice_gym.sim.windows import RUNS, Cycle, Windows

_MAX_NOMINAL_WARM_UP_FLOWS = 200_000
# Common traffic shows a difference long after it has ceased to matter.
_NEGLIGIBLE_EXCESS = 0.01
DEFAULT_FLOWS = 300_000
# Each run pays for a warm-up, so large networks get fewer. Their many slices average the noise.
# The number does not depend on the load, so that the points of a sweep can be paired by run.
# A slice counts as three channels or more, since it may have a whole carrier.
_RUNS_BY_CHANNELS = ((128, 32), (384, 16), (np.inf, 8))
# More sub-environments make fewer calls of the policy, while their warm-ups stay a small part.
_MAX_SUB_ENVIRONMENTS_PER_RUN = 8
_WARM_UPS_PER_MEASUREMENT = 5
_CHEAP_WARM_UP_FLOWS = 100_000
# A slow network may take this many times the flows asked for: first to settle, then to be measured.
_MOST_PATIENCE, _PATIENCE_TIMES_CHANNELS = 100, 1_200
# In units of the time that the halves took to meet: each run's warm-up, and all measurement.
_MEETING_TIMES_TO_WARM_UP, _MEETING_TIMES_TO_MEASURE = 1.5, 64
_FIRST_WINDOW, _WINDOW_GROWTH = 1 / 40, 1.35
# How often halves that do agree may be found apart: while settling, and in the final measurement.
_STRICT, _LENIENT = 0.15, 1e-5
# What runs go through on the measured traffic before it counts, as shares of the nominal warm-up.
_SHARED_LEAD_IN, _BOUNDED_LEAD_IN = 1 / 16, 1 / 64
# Under a load that changes: the least warm-up of a window, as a share of the nominal one.
_LEAD_IN = 1 / 6
# Periods with tabulated rates are cheap, and may take more flows to cover a cycle whole.
_COVER_TIMES_CHANNELS = 10_000
_MOST_ALLOWANCE = 8
# Windows cannot be extended, so a first try at fewer flows is lost if it falls short.
_TRIAL_SHARE, _MOST_TRIAL_SHARE = 1 / 8, 1 / 4


def halves(by_run: FloatArray) -> FloatArray:
    """The runs that started empty, then those that started full."""
    return np.stack([by_run[::2], by_run[1::2]])


def are_apart(
    network: Network, distribution: FloatArray, false_alarms: float, are_paired: bool = False
) -> bool:
    """Whether the runs that started full still cost more: in all, or in any one slice."""
    costs = (distribution * zero_interference(network).cost).sum(axis=-1)
    empty, full = halves(np.c_[costs.sum(axis=1), costs])
    variance, freedom = empty.var(axis=0, ddof=1) + full.var(axis=0, ddof=1), len(costs) - 2
    slack = 1e-9
    if are_paired:
        variance, freedom = (full - empty).var(axis=0, ddof=1), len(full) - 1
        slack += _NEGLIGIBLE_EXCESS * abs(empty.mean(axis=0))
    shares = np.append(false_alarms, np.full(network.num_slices, false_alarms / network.num_slices))
    margin = stdtrit(freedom, 1 - shares) * np.sqrt(variance / len(full)) + slack
    return bool((full.mean(axis=0) - empty.mean(axis=0) > margin).any())


def one_pair_is_apart(network: Network, distribution: FloatArray) -> bool:
    """By much, and by far more than chance has put any pair apart the other way."""
    empty, full = halves((distribution * zero_interference(network).cost).sum(axis=(1, 2)))
    return (full - empty).max() > 3 * max((empty - full).max(), 0) + abs(empty.mean()) / 4


def time_scales_s(network: Network, arrival_rates: FloatArray) -> tuple[float, float]:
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


def _allowance_for_devices(network: Network, setup: Setup) -> float:
    """The many small flows of periodic devices would leave the others unseen, so they are extra."""
    is_random = np.array([not provider.devices for provider, _ in slice_homes(network.scenario)])
    random_rate = network.arrival_rate[is_random].sum()
    if not (setup.task.is_periodic and random_rate) or is_random.all():
        return 1.0
    return float(min(network.arrival_rate.sum() / random_rate, _MOST_ALLOWANCE))


@dataclass(eq=False)
class Simulation:
    """Find how long the network remembers its start, warm it up for longer, and measure.

    The measured traffic depends on the seed and the network alone, however long the policy takes
    to settle. That gives policies common random numbers.

    Attributes:
        most_flows: The most that `measure` will be asked for.
        is_costly: Decisions are slow, so a slow network gets a tenth of the extra flows.
        reads_only_counts: What the policy claims.
        source: How errors refer to the policy's scores.
    """

    network: Network
    driver: Driver
    setup: Setup
    most_flows: int
    seed: int
    is_costly: bool
    reads_only_counts: bool
    source: str

    def __post_init__(self) -> None:
        network, setup = self.network, self.setup
        self._allowance = _allowance_for_devices(network, setup)
        schedule = setup.traffic.cycle(network)
        self._schedule = schedule and schedule._replace(start_s=0.0)
        self.cycle = schedule and Cycle(schedule, network.arrival_rate)
        rates = self.cycle.mean_rate if self.cycle else network.arrival_rate
        self.rate = rates.sum() or 1.0
        self._most_s = self.most_flows * self._allowance / self.rate
        is_small = network.num_channels <= _RUNS_BY_CHANNELS[0][0]
        patience = min(_MOST_PATIENCE, _PATIENCE_TIMES_CHANNELS / network.num_channels) * is_small
        patience = max(patience / (10 if self.is_costly else 1) / self._allowance, 1)
        self._most_if_slow_s = patience * self._most_s
        self._forgetting_s, self._draining_s = time_scales_s(network, rates)
        self.nominal_s = self._forgetting_s + setup.task.settling_s
        self._is_bounded = not (setup.task.is_periodic or setup.task.idle or self.cycle)
        self._is_bounded &= setup.flow_model.is_averaged(network.scenario)
        self._occupancy: Occupancy | None = None
        self._wanted_s = 0.0

    def measure(self, flows: int, progress: Callable[[str, int, int], None] = silent) -> Occupancy:
        """Time averages over independent runs that offer about `flows` flows or more.

        Args:
            flows: With those of an earlier call, which it goes on from.
            progress: Called with "Settling" or "Simulating", the flows so far, and the most.
        """
        self._progress, wanted_s = progress, self._most_s * flows / self.most_flows
        if self._occupancy is None or wanted_s > self._wanted_s * (1 + 1e-9):
            if self.cycle:
                occupancy = self._over_cycle(self.cycle, wanted_s)
            else:
                occupancy = self._at_constant_load(wanted_s)
            self._occupancy = replace(occupancy, flows=int(occupancy.flows / self._allowance))
        return self._occupancy

    def _at_constant_load(self, wanted_s: float) -> Occupancy:
        if is_first := self._occupancy is None:
            self._warm_up()
        runs, from_s = self._runs, self._lead_in_s
        self._wanted_s = self._total_s(wanted_s)
        length_s = runs.whole(self._wanted_s / runs.size)
        if is_first:
            runs.watch(from_s, from_s + length_s)
        else:
            runs.stop_at(from_s + length_s)
        occupancy = self._measure(runs, length_s)
        return replace(occupancy, has_two_regimes=False) if self._has_restarted else occupancy

    def _warm_up(self) -> None:
        """The runs that settle go on to be measured."""
        nominal_s = self.nominal_s
        channels = max(self.network.num_channels, 3 * self.network.num_slices)
        count = next(runs for most, runs in _RUNS_BY_CHANNELS if channels <= most)
        per_run = self._most_s / count / nominal_s / _WARM_UPS_PER_MEASUREMENT
        size = count * int(np.clip(per_run, 1, _MAX_SUB_ENVIRONMENTS_PER_RUN))
        is_cheap = count == _RUNS_BY_CHANNELS[0][1] and not self._is_bounded
        is_cheap &= size * nominal_s <= max(self._most_s, _CHEAP_WARM_UP_FLOWS / self.rate)
        share = _BOUNDED_LEAD_IN if self._is_bounded else 1 if is_cheap else _SHARED_LEAD_IN
        self._runs = runs = self._new_runs(count, size)
        self._lead_in_s = lead_in_s = runs.whole(share * nominal_s)
        runs.start_apart(np.random.default_rng([self.seed, 2]), self._is_bounded)
        self._settle(runs)
        meeting_s = self._transients.duration_s
        # Where the nominal warm-up is cheap and was shown to be enough, runs start as episodes do.
        self._has_restarted = is_cheap and 2 * meeting_s <= nominal_s
        if self._has_restarted:
            runs.start(np.random.default_rng(self.seed))
            self.driver.begin(runs)
            return
        warm_s = runs.whole(_MEETING_TIMES_TO_WARM_UP * meeting_s - lead_in_s)
        # Halves that start close are within their noise by then, and their errors mostly cancel.
        # In a hurry, what is left between them goes into the spread over the runs.
        is_hurried = self.is_costly and self.network.num_slices > MANY_SLICES
        if self._have_met and warm_s > meeting_s and not (self._is_bounded or is_hurried):
            self._run(runs, meeting_s, warm_s)
        runs.carry_over(np.random.default_rng(self.seed))

    def _over_cycle(self, cycle: Cycle, wanted_s: float) -> Occupancy:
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
            covering_s = min(cover * wanted_s, 1.2 * cycle.duration_s)
            spare_s = max(self.nominal_s, wanted_s / 3, covering_s)
            return cycle.windows(wanted_s, spare_s, warm_up_s, pilot.whole, self.seed)

        def work(windows: Windows) -> float:
            return windows.flows * (1 + lead_in_s / windows.length_s)

        windows, self._wanted_s = plan(self._most_s, lead_in_s), self._most_s
        if self._occupancy is None:
            self._settle_in_pairs(pilot, windows.start_s - lead_in_s)
        meeting_s, total_s = self._transients.duration_s, self._total_s(self._most_s)
        if self._total_s(wanted_s) <= (trial_s := _TRIAL_SHARE * self._most_s):
            trial = plan(trial_s, lead_in_s)
            if work(trial) <= _MOST_TRIAL_SHARE * work(windows):
                windows, self._wanted_s, total_s = trial, trial_s, trial_s
        warm_up_s = meeting_s * (_MEETING_TIMES_TO_WARM_UP if self._have_met else 1)
        # Other windows mean other traffic, so policies keep theirs unless they are far too short.
        are_short = total_s > 2 * windows.length_s * len(windows.start_s)
        are_short |= warm_up_s > 2 * (lead_in_s + windows.length_s)
        if are_short and 2 * meeting_s > self.nominal_s:
            windows = plan(total_s, warm_up_s)
        runs = self._new_runs(len(windows.start_s), len(windows.start_s))
        early_s = runs.whole(max(warm_up_s - lead_in_s, 0))
        runs.place_in_cycle(windows.start_s - lead_in_s - early_s)
        runs.start_apart(np.random.default_rng([self.seed, 6]))
        self.driver.begin(runs)
        if early_s:
            self._run(runs, 0, early_s)
        runs.place_in_cycle(windows.start_s - lead_in_s)
        runs.carry_over(np.random.default_rng(self.seed))
        runs.watch(lead_in_s, lead_in_s + windows.length_s)
        occupancy = self._measure(runs, windows.length_s, windows.weights)
        load = ChangingLoad(
            cycle.mean_rate, cycle.peak_rate, windows.peak_weight, windows.misses_peaks
        )
        return replace(occupancy, changing_load=load, flows=int(windows.flows))

    def _settle_in_pairs(self, pilot: Runs, starts_s: FloatArray) -> None:
        """At one window of each run, from all strata."""
        strata = np.linspace(0, len(starts_s) // RUNS, RUNS, endpoint=False).astype(int)
        pilot.place_in_cycle(starts_s[strata * RUNS + np.arange(RUNS)].repeat(2))
        pilot.start_apart(np.random.default_rng([self.seed, 2]))
        pilot.carry_over(np.random.default_rng([self.seed, 5]), in_pairs=True)
        self._settle(pilot)

    def _new_runs(self, count: int, size: int) -> Runs:
        return Runs(self.network, self.setup, count, size, self.source, self._schedule)

    def _settle(self, runs: Runs) -> None:
        """Run through growing windows until the halves meet in one, or patience ends."""
        self.driver.begin(runs)
        limit_s = max(2 * self.nominal_s * self._allowance, self._most_if_slow_s / runs.size)
        self._most_warm_up_s = _MEETING_TIMES_TO_WARM_UP * _WINDOW_GROWTH * limit_s
        from_s, until_s, totals = 0.0, self.nominal_s * _FIRST_WINDOW, np.zeros(())
        closed_s = np.zeros((2, self.network.num_slices))
        while True:
            until_s = runs.whole(until_s)
            self._run(runs, from_s, until_s)
            distribution = (by_count := self._by_count(runs))[:, 0]
            totals = totals + halves(by_count).mean(axis=1) * (until_s - from_s)
            closed_s += halves(runs.tally.closed_s).sum(axis=1) / (runs.size / 2)
            self._have_met = not are_apart(self.network, distribution, _STRICT, bool(self.cycle))
            # Until all have been through the cycle, one pair may be alone at a load that tips.
            is_early = self.cycle and until_s < self.cycle.duration_s
            waits = is_early and one_pair_is_apart(self.network, distribution)
            if (self._have_met and not waits) or until_s >= limit_s:
                shares, serving_at, completions = totals.swapaxes(0, 1) / until_s
                serving = serving_at.sum(axis=-1)
                closed = closed_s / until_s if closed_s.any() else None
                self._transients = Transients(shares, serving, until_s, completions, closed)
                return
            from_s, until_s = until_s, until_s * _WINDOW_GROWTH

    def _by_count(self, runs: Runs) -> FloatArray:
        """Each run's `distribution`, `serving_at` and `completions`, along the second axis."""
        tally, sizes_mbit = runs.tally, self.network.flow_size_mbit[:, None]
        tallied = tally.seconds_at, tally.serving_s_at, tally.sent_mbit_at / sizes_mbit
        return np.stack([runs.per_second(each) for each in tallied], axis=1)

    def _total_s(self, wanted_s: float) -> float:
        """The time to measure in all, which is longer if the halves were slow to meet."""
        meeting_s = self._transients.duration_s
        if not self._have_met:
            return self._most_s
        if 2 * meeting_s <= self.nominal_s:
            return wanted_s
        return max(wanted_s, min(_MEETING_TIMES_TO_MEASURE * meeting_s, self._most_if_slow_s))

    def _measure(self, runs: Runs, length_s: float, weights: FloatArray | None = None) -> Occupancy:
        """Go on to the horizon. Windows are pooled into `RUNS` runs, by their `weights`."""
        tally, from_s, measured_s = runs.tally, runs.from_s, length_s * runs.size
        count = runs.count if weights is None else RUNS
        self._progress("Settling", self.most_flows, self.most_flows)
        most_s = from_s + runs.whole(self._total_s(self._most_s) / runs.size)
        self._go_on(runs, "Simulating", from_s + length_s if self.cycle else most_s)
        shares = np.reshape(np.ones(count) if weights is None else weights, (-1, count))
        by = shares / shares.mean(axis=0)

        def pooled(rows: np.ndarray) -> np.ndarray:
            if weights is None:
                return rows.copy()
            return np.einsum("wr,wr...->r...", by, rows.reshape(*by.shape, *rows.shape[1:]))

        by_count = pooled(self._by_count(runs)) / len(shares)
        distribution, serving_at, completions = by_count.swapaxes(0, 1)
        false_alarms = _LENIENT if self._have_met else _STRICT
        has_limits = tally.closed_s.any() or self._transients.closed is not None
        return Occupancy(
            "simulation",
            distribution,
            serving_at.sum(axis=-1),
            pooled(tally.histograms),
            measured_s=measured_s,
            transients=self._transients,
            has_two_regimes=are_apart(self.network, distribution, false_alarms),
            reassignments=pooled(tally.reassignments) * count / measured_s,
            flow_counts=pooled(tally.flow_counts),
            flows=int(measured_s * self.rate),
            run_weights=shares.mean(axis=0),
            extra_width=pooled(tally.extra_width_s) * count / measured_s,
            held=pooled(tally.held_s) * count / measured_s if self.setup.task.is_periodic else None,
            closed=pooled(tally.closed_s) * count / measured_s if has_limits else None,
            service=self._service(runs),
            completions=completions,
            serving_at=serving_at,
            offered_mbps=pooled(tally.offered_mbit) * count / measured_s,
        )

    def _service(self, runs: Runs) -> Service:
        queues, task = runs.state.queues[0], self.setup.task
        is_blind = self.reads_only_counts and not self.driver.has_read_reports
        is_balanced = (queues["flow_sizes"] == EXPONENTIAL) & (queues["devices"] == 0)
        is_balanced &= task.is_markovian(self.network)
        is_balanced &= not self.cycle and (is_blind or not task.is_periodic)
        return Service(tuple(is_balanced.tolist()), not task.moves_flows, self._is_bounded)

    def _run(self, runs: Runs, from_s: float, until_s: float) -> None:
        runs.watch(from_s, until_s)
        self._go_on(runs, "Settling", self._most_warm_up_s)

    def _go_on(self, runs: Runs, stage: str, most_s: float) -> None:
        """A stage's total is the most that it can take, so it never grows."""

        def report() -> None:
            share = runs.state.clocks["now_s"].mean() / most_s
            self._progress(stage, round(min(share, 1) * self.most_flows), self.most_flows)

        runs.run(self.driver, report)
        report()
