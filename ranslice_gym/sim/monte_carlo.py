"""Measure a policy's long-run state by simulation, with a warm-up that is shown to be enough.

Half the runs start empty and half start full. Until the two halves meet, the network still
remembers its start. One that tips into congestion can take very long to forget it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import stdtrit

from analytic.core.arrays import FloatArray
from analytic.metrics.occupancy import Occupancy, Transients
from analytic.metrics.zero_interference import zero_interference
from analytic.network import Network, saturated_rates
from ranslice_gym.sim.runs import Driver, Runs
from ranslice_gym.sim.setup import Setup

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
    """Time averages over independent runs that offer at least `flows` flows, after a warm-up.

    The measured traffic depends on the seed and the network alone, however long the policy takes
    to settle. That gives policies common random numbers.

    Args:
        is_costly: Decisions are slow, so a slow network gets a tenth of the extra flows.
        source: How errors refer to the policy's scores.
        progress: Called with the flows simulated and those planned, which may grow.
    """
    rate, task = network.arrival_rate.sum() or 1.0, setup.task
    total_s, nominal_s = flows / rate, nominal_warm_up_s(network, task)
    count = next(runs for most, runs in _RUNS_BY_CHANNELS if network.num_channels <= most)
    is_small = count == _RUNS_BY_CHANNELS[0][1]
    per_run = total_s / count / nominal_s / _WARM_UPS_PER_MEASUREMENT
    size = count * int(np.clip(per_run, 1, _MAX_SUB_ENVIRONMENTS_PER_RUN))
    is_cheap = is_small and size * nominal_s * rate <= max(flows, _CHEAP_WARM_UP_FLOWS)
    lead_in_s, measured_s = nominal_s if is_cheap else nominal_s / 16, total_s / size
    patience = min(_MOST_PATIENCE, _PATIENCE_TIMES_CHANNELS / network.num_channels) * is_small
    affordable_s = max(patience / (10 if is_costly else 1), 1) * measured_s

    runs = Runs(network, setup, count, size, source)
    lead_in_s, measured_s = runs.whole(lead_in_s), runs.whole(measured_s)
    earlier_s, ahead_s = 0.0, lead_in_s + measured_s

    def report() -> None:
        clocks = runs.state.clocks
        done_s, planned_s = clocks["now_s"].mean(), clocks["horizon_s"][0] + ahead_s
        progress(*(int((earlier_s + time_s) * size * rate) for time_s in (done_s, planned_s)))

    runs.start_empty_and_full(np.random.default_rng([seed, 2]))
    driver.begin(runs)
    limit_s = max(2 * nominal_s, affordable_s)
    transients, have_met = _settle(runs, driver, nominal_s * _FIRST_WINDOW, limit_s, report)
    earlier_s = meeting_s = transients.duration_s
    # Where the nominal warm-up is cheap and was shown to be enough, the runs start as episodes do.
    restarts = is_cheap and 2 * meeting_s <= nominal_s
    if restarts:
        runs.start(np.random.default_rng(seed))
        driver.begin(runs)
    else:
        if have_met and is_small and 2 * meeting_s > nominal_s:
            wanted_s = _MEETING_TIMES_TO_MEASURE * meeting_s / size
            measured_s = runs.whole(max(measured_s, min(wanted_s, affordable_s)))
        warm_s = runs.whole(_MEETING_TIMES_TO_WARM_UP * meeting_s - lead_in_s)
        if have_met and warm_s > meeting_s:
            earlier_s, ahead_s = 0.0, lead_in_s + measured_s
            runs.measure(driver, meeting_s, warm_s, report)
            earlier_s = warm_s
        runs.carry_over(np.random.default_rng(seed))
    ahead_s = 0.0
    distribution, serving = runs.measure(driver, lead_in_s, lead_in_s + measured_s, report)
    report()
    are_apart = _are_apart(network, distribution, _LENIENT if have_met else _STRICT)
    return Occupancy(
        "simulation",
        distribution,
        serving,
        runs.tally.delay_counts,
        measured_s=measured_s * size,
        transients=transients,
        has_two_regimes=are_apart and not restarts,
        reassignments=runs.tally.reassignments * count / (measured_s * size),
        flow_counts=runs.tally.flow_counts,
    )


def _settle(
    runs: Runs, driver: Driver, until_s: float, limit_s: float, report: Callable[[], None]
) -> tuple[Transients, bool]:
    """Run through growing windows until the halves meet in one, and say whether they did."""
    from_s, seconds_at, serving_s = 0.0, 0.0, 0.0
    while True:
        until_s = runs.whole(until_s)
        distribution, serving = runs.measure(driver, from_s, until_s, report)
        seconds_at += _halves(distribution).mean(axis=1) * (until_s - from_s)
        serving_s += _halves(serving).mean(axis=1) * (until_s - from_s)
        have_met = not _are_apart(runs.network, distribution, _STRICT)
        if have_met or until_s >= limit_s:
            means = np.divide(seconds_at, until_s), np.divide(serving_s, until_s)
            return Transients(*means, until_s), have_met
        from_s, until_s = until_s, until_s * _WINDOW_GROWTH


def _halves(by_run: FloatArray) -> FloatArray:
    """The runs that started empty, then those that started full."""
    return np.stack([by_run[::2], by_run[1::2]])


def _are_apart(network: Network, distribution: FloatArray, false_alarms: float) -> bool:
    """Whether the runs that started full still cost more: in all, or in any one slice."""
    costs = (distribution * zero_interference(network).cost).sum(axis=-1)
    empty, full = _halves(np.c_[costs.sum(axis=1), costs])
    error = np.sqrt((empty.var(axis=0, ddof=1) + full.var(axis=0, ddof=1)) / len(full))
    shares = np.append(false_alarms, np.full(network.num_slices, false_alarms / network.num_slices))
    margin = stdtrit(len(costs) - 2, 1 - shares) * error + 1e-9
    return bool((full.mean(axis=0) - empty.mean(axis=0) > margin).any())


def nominal_warm_up_s(network: Network, task: Any) -> float:
    """Long enough for the slowest slice to forget its start, if the network does not tip.

    That is ten of its slowest flows, plus the time a random walk takes to cross its buffer. A
    controller also needs some periods to fill its moving averages.
    """
    loaded = network.arrival_rate > 0
    if not loaded.any():
        return 1.0
    slowest = saturated_rates(network)
    crossing_s = 4 * network.max_flows**2 / (network.arrival_rate + slowest)
    settling_s = (10 * network.channel_count / slowest + crossing_s)[loaded].max()
    settling_s = min(settling_s, _MAX_NOMINAL_WARM_UP_FLOWS / network.arrival_rate.sum())
    return float(settling_s + task.settling_s)
