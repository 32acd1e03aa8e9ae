"""A file of arrivals, replayed once from an empty network until its last flow has ended."""

import os
from collections.abc import Callable
from functools import partial

import numpy as np

from analytic.core.arrays import IntArray
from analytic.core.errors import InputError
from analytic.network.network import Network, channel_width_mhz
from analytic.queueing.kpis import KpiSamples, estimated
from analytic.queueing.measurements import Measurements, has_sla, late_share
from analytic.queueing.occupancy import LATE
from analytic.queueing.single_queue import replayed_alone, slice_cost
from policies.jobs import Progress
from policies.policy import scores_label
from policies.scoring.methods import Settings, driver_of
from policies.toolkit.base import Candidate
from ranslice_gym.sim.runs import Runs
from ranslice_gym.sim.state import NEVER_S, Tally
from ranslice_gym.sim.task import Task
from ranslice_gym.traffic.traces import whole_trace


def check_flows(flows: int | None, arrivals: object) -> None:
    if flows is not None and arrivals is not None:
        raise InputError("arrivals are replayed whole, so they cannot go with flows.")


class Trace:
    def __init__(self, network: Network, path: str | os.PathLike[str], settings: Settings) -> None:
        schedule = whole_trace(network, path)
        self._network, self._schedule, self._settings = network, schedule, settings
        self._offered = np.array([len(entries) for entries in schedule.entries], float)
        times_s = np.concatenate([entries["time_s"] for entries in schedule.entries])
        if times_s.max() >= NEVER_S:
            raise InputError(f"{path}: a time of {times_s.max():g} s is too large to replay.")
        self._span_s = float(np.ptp(times_s))
        if not self._span_s:
            raise InputError(f"{path}: its arrivals must span some time, to give a throughput.")
        self._ideal_flow_s, self._ideal_admitted = replayed_alone(network, schedule.entries)

    def run(self, candidate: Candidate, progress: Callable[[int, int], None]) -> Runs:
        (policy, network, options), settings = candidate, self._settings
        runs = Runs(network, options, 1, 1, scores_label(policy), self._schedule)
        runs.start(np.random.default_rng(settings.seed))
        runs.watch(0, NEVER_S)
        driver = driver_of(candidate, settings)
        driver.begin(runs)
        total = int(self._offered.sum())
        runs.run(driver, lambda: progress(int(runs.state.queues["drawn"].sum()), total))
        progress(total, total)
        return runs

    def replay(self, candidate: Candidate, progress: Progress) -> tuple[KpiSamples, float]:
        """The KPIs, and the reassignments per event."""
        report = partial(progress, f"Simulating {candidate.policy.name}")
        runs, total = self.run(candidate, report), int(self._offered.sum())
        runs.tally.flow_counts[0, :, LATE] += runs.simulator.not_counted_late(0)
        tally = Tally(*(array[0] for array in runs.tally))
        events = total + int(tally.delay_counts.sum())
        kpis = self._kpis(tally, runs.state.flows[0], candidate.task)
        return kpis, float(tally.reassignments) / events

    def _kpis(self, tally: Tally, stuck: IntArray, task: Task) -> KpiSamples:
        """Little's law holds exactly between two moments at which a slice is empty."""
        network, offered, span_s = self._network, self._offered, self._span_s
        admitted = (tally.delay_counts.sum(axis=1) + stuck)[None]
        counts = np.arange(1, tally.seconds_at.shape[1])
        flow_s = np.where(stuck > 0, np.inf, tally.seconds_at[:, 1:] @ counts)[None]
        with np.errstate(invalid="ignore"):
            costs = slice_cost(flow_s, admitted, self._ideal_flow_s, self._ideal_admitted)
        late_flows, widths_mhz = tally.flow_counts[:, LATE], channel_width_mhz(network)
        held = tally.held_s / tally.seconds_at.sum(axis=1)
        measured = Measurements(
            network,
            members=np.arange(network.num_slices),
            offered=offered / span_s,
            flows=flow_s / span_s,
            serving=tally.serving_s[None] / span_s,
            used_mhz=(tally.serving_s + tally.extra_width_s)[None] / span_s * widths_mhz,
            admitted=admitted / span_s,
            blocking=(offered - admitted) / offered.clip(1),
            throughput_mbps=tally.admitted_mbit[None] / span_s,
            cost=costs / network.num_slices,
            lone_rate_mbps=task.lone_rate_mbps(network),
            late=late_share(network, late_flows, admitted) if has_sla(network) else None,
            histograms=lambda group: tally.histograms[group].sum(axis=0, dtype=float)[None],
            held_mhz=held[None] * widths_mhz if task.is_periodic else None,
        )
        return estimated(measured)
