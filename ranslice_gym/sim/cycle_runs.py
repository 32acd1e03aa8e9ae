"""Measure a policy under a load that repeats, such as a day's or a week's."""

import math
from collections.abc import Callable

import numpy as np

from analytic.metrics.occupancy import Occupancy
from analytic.network import Network
from ranslice_gym.sim.monte_carlo import nominal_warm_up_s
from ranslice_gym.sim.runs import Driver, Runs
from ranslice_gym.sim.setup import Setup
from ranslice_gym.traffic.schedule import Schedule, mean_arrival_rates

_RUNS, _MOST_WINDOWS, _WARM_UPS_PER_WINDOW = 16, 32, 4
# Periods with tabulated rates are cheap, and may take this many times the flows to cover the cycle.
_PATIENCE_TIMES_CHANNELS, _MOST_PATIENCE = 10_000, 100


def simulate_cycle(
    network: Network,
    driver: Driver,
    setup: Setup,
    schedule: Schedule,
    *,
    flows: int,
    seed: int,
    source: str,
    progress: Callable[[int, int], None],
) -> Occupancy:
    """Each run measures windows that are evenly spread over the cycle, from a random offset.

    The windows tile the cycle where that is affordable. Either way the runs are independent, and
    each sees every moment with the same chance.
    """
    rate = mean_arrival_rates(schedule, network.arrival_rate, schedule.cycle_s).sum() or 1.0
    is_cheap = setup.task.is_periodic and (network.rate_model.channels["first_rate"] >= 0).all()
    patience = (
        min(_PATIENCE_TIMES_CHANNELS / network.num_channels, _MOST_PATIENCE) if is_cheap else 1
    )
    run_s, warm_up_s = flows / rate / _RUNS, nominal_warm_up_s(network, setup.task)
    run_s = min(run_s * max(patience, 1), math.ceil(run_s / schedule.cycle_s) * schedule.cycle_s)
    windows = int(np.clip(run_s / warm_up_s / _WARM_UPS_PER_WINDOW, 1, _MOST_WINDOWS))
    size, generator = _RUNS * windows, np.random.default_rng(seed)
    runs = Runs(network, setup, _RUNS, size, source, schedule._replace(start_s=0.0))
    warm_up_s, window_s = runs.whole(warm_up_s), runs.whole(run_s / windows)
    spacing_s = max(run_s, schedule.cycle_s) / windows
    offsets_s = np.arange(windows)[:, None] * spacing_s + generator.random(_RUNS) * schedule.cycle_s
    start_in_cycle(runs, offsets_s.ravel(), generator)
    driver.begin(runs)

    def report() -> None:
        done_s = runs.state.clocks["now_s"].mean()
        progress(int(done_s * size * rate), int((warm_up_s + window_s) * size * rate))

    distribution, serving = runs.measure(driver, warm_up_s, warm_up_s + window_s, report)
    report()
    return Occupancy(
        "simulation",
        distribution,
        serving,
        runs.tally.delay_counts,
        measured_s=window_s * size,
        reassignments=runs.tally.reassignments / (window_s * windows),
        flow_counts=runs.tally.flow_counts,
        load_varies=True,
    )


def start_in_cycle(runs: Runs, offsets_s: np.ndarray, generator: np.random.Generator) -> None:
    clocks = runs.state.clocks
    clocks["schedule_start_s"] = offsets_s % clocks["cycle_s"]
    runs.start(generator)
