"""Measure a policy's long-run state by running the simulator."""

from collections.abc import Callable
from typing import Any

import numpy as np

from analytic.arrays import FloatArray
from analytic.compiled import kernel
from analytic.network import Network
from analytic.occupancy import Occupancy
from analytic.spectrum import Spectrum
from ranslice_gym import events
from ranslice_gym.simulator import Simulator, Snapshot, as_scores, nan_error
from ranslice_gym.state import HORIZON, State

DEFAULT_FLOWS = 300_000
RUNS = 32
# Copies move in step, so that one call of the policy serves them all. Each needs its own warm-up,
# so there are only as many as keep that a small part of the work.
_MAX_COPIES_PER_RUN = 8
_WARM_UPS_PER_MEASUREMENT = 5
_MAX_WARM_UP_FLOWS = 200_000

_NAN, _RUNNING, _FINISHED = range(3)


def simulate(
    network: Network,
    act: Callable[[Snapshot], Any],
    *,
    idle: bool = False,
    flows: int = DEFAULT_FLOWS,
    seed: int = 0,
    source: str = "The policy's result",
) -> Occupancy:
    """Time averages over independent runs that together offer `flows` flows, after a warm-up.

    The runs' traffic and length depend on the seed and the network alone, never on the policy.

    Args:
        act: From a snapshot to channel scores, shape (states, channels).
        source: How errors refer to those scores.
    """
    total_s = flows / (network.arrival_rate.sum() or 1.0)
    warm_up_s = _warm_up_s(network)
    per_run = int(np.clip(total_s / RUNS / warm_up_s / _WARM_UPS_PER_MEASUREMENT, 1, _MAX_COPIES_PER_RUN))
    copies = RUNS * per_run
    simulator = Simulator(network, copies, warm_up_s + total_s / copies, idle)
    generator = np.random.default_rng(seed)
    for copy in range(copies):
        simulator.restart(copy, generator)
    seconds_at = np.zeros((RUNS, network.num_slices, network.max_flows.max() + 1))
    serving_s = np.zeros((RUNS, network.num_slices))
    status = _RUNNING
    while status == _RUNNING:
        scores = as_scores(act(simulator.snapshot()), simulator.state.occupied.shape, source)
        status = _tally_step(network.spectrum, simulator.state, scores, warm_up_s, seconds_at, serving_s)
    if status == _NAN:
        raise nan_error(source)
    measured_s = seconds_at.sum(axis=-1)
    return Occupancy("simulation", seconds_at / measured_s[..., None], serving_s / measured_s)


def _warm_up_s(network: Network) -> float:
    """Long enough for the slowest slice to forget its start.

    That is ten of its slowest flows, plus the time a random walk takes to cross its buffer.
    """
    loaded = network.arrival_rate > 0
    if not loaded.any():
        return 1.0
    slowest = network.service_rates(np.ones((1, network.num_channels), bool))[0]
    crossing_s = 4 * network.max_flows**2 / (network.arrival_rate + slowest)
    settling_s = (10 * network.channel_count / slowest + crossing_s)[loaded].max()
    return float(min(settling_s, _MAX_WARM_UP_FLOWS / network.arrival_rate.sum()))


@kernel
def _tally_step(
    spectrum: Spectrum,
    state: State,
    scores: FloatArray,
    warm_up_s: float,
    seconds_at: FloatArray,
    serving_s: FloatArray,
) -> int:
    if events.has_nan(scores):
        return _NAN
    status = _FINISHED
    for copy in range(len(scores)):
        events.allocate(spectrum, state, copy, scores[copy])
        clock, run = state.clocks[copy], copy % RUNS
        measured_s = min(clock.dt_s, clock.now_s + clock.dt_s - warm_up_s)
        if measured_s > 0:
            for slice_index in range(len(spectrum.slices)):
                flows = state.flows[copy, slice_index]
                seconds_at[run, slice_index, flows] += measured_s
                serving = flows - state.queues[copy, slice_index].waiting
                serving_s[run, slice_index] += serving * measured_s
        if clock.event != HORIZON:
            status = _RUNNING
        events.advance(spectrum, state, copy)
    return status
