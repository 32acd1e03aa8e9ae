"""Score a policy on recorded arrivals, beside the same arrivals at zero interference."""

import heapq
import os
from collections.abc import Callable

import numpy as np

from analytic.core.arrays import FloatArray, Records
from analytic.core.errors import InputError
from analytic.metrics.kpis import DELAY, KpiSamples, percentiles_s, tenant_members, weighted_kpis
from analytic.metrics.occupancy import LATE
from analytic.metrics.sla import has_sla, pooled_late, violation_share
from analytic.network import Network
from policies.evaluation.methods import Settings, driver_of
from policies.policy import scores_label
from policies.tasks.base import Candidate
from ranslice_gym.sim.runs import Runs
from ranslice_gym.sim.state import NEVER_S, Tally
from ranslice_gym.traffic.traces import whole_trace


class Trace:
    """A file of arrivals, replayed once from an empty network until its last flow has ended."""

    def __init__(self, network: Network, path: str | os.PathLike[str], settings: Settings) -> None:
        schedule = whole_trace(network, path)
        self._network, self._schedule, self._settings = network, schedule, settings
        self._offered = np.array([len(own) for own in schedule.entries], float)
        times_s = np.concatenate([own["time_s"] for own in schedule.entries])
        if times_s.max() >= NEVER_S:
            raise InputError(f"{path}: a time of {times_s.max():g} s is too large to replay.")
        self._span_s = float(np.ptp(times_s))
        if not self._span_s:
            raise InputError(f"{path}: its arrivals must span some time, to give a throughput.")
        alone = [self._alone(index, own) for index, own in enumerate(schedule.entries)]
        self._ideal_flow_s, self._ideal_admitted = np.transpose(alone)

    def replay(
        self, candidate: Candidate, progress: Callable[[int, int], None]
    ) -> tuple[KpiSamples, float]:
        """The KPIs, and the reassignments per event."""
        (policy, network, options), settings = candidate, self._settings
        runs = Runs(network, options, 1, 1, scores_label(policy), self._schedule)
        runs.start(np.random.default_rng(settings.seed))
        runs.watch(0, NEVER_S)
        driver = driver_of(candidate, settings)
        driver.begin(runs)
        total = int(self._offered.sum())
        runs.run(driver, lambda: progress(int(runs.state.queues["drawn"].sum()), total))
        progress(total, total)
        runs.tally.flow_counts[0, :, LATE] += runs.simulator.not_counted_late(0)
        tally = Tally(*(array[0] for array in runs.tally))
        events = total + int(tally.delay_counts.sum())
        return self._kpis(tally, runs.state.flows[0]), float(tally.reassignments) / events

    def _kpis(self, tally: Tally, stuck: np.ndarray) -> KpiSamples:
        """Little's law holds exactly between two moments at which a slice is empty."""
        network, offered = self._network, self._offered
        admitted = tally.delay_counts.sum(axis=1) + stuck
        counts = np.arange(1, tally.seconds_at.shape[1])
        flow_s = np.where(stuck > 0, np.inf, tally.seconds_at[:, 1:] @ counts)
        lone_flow_s = network.flow_size_mbit / network.clear_rate_mbps
        service_s = np.where(offered > 0, tally.serving_s / admitted.clip(1), lone_flow_s)
        waiting = flow_s - tally.serving_s
        waiting_s = np.where(waiting > 1e-9 * tally.serving_s, waiting, 0) / admitted.clip(1)
        blocking = (offered - admitted) / offered.clip(1)
        columns = waiting_s + service_s, waiting_s, service_s, blocking
        slices = np.c_[*columns, tally.admitted_mbit / self._span_s][None]
        with np.errstate(invalid="ignore"):
            costs = flow_s / self._ideal_flow_s + 1 - admitted / self._ideal_admitted

        def combined(members: list[int]) -> FloatArray:
            means = weighted_kpis(slices[:, members], offered[members])
            histogram = tally.delay_counts[members].sum(axis=0, dtype=float)[None]
            timed = np.c_[means, percentiles_s(histogram, means[:, DELAY])]
            return (
                np.c_[timed, pooled_late(late[:, members], admitted[None, members])]
                if has_sla(network)
                else timed
            )

        late_flows = tally.flow_counts[:, LATE]
        late = np.where(np.isfinite(network.max_delay_s), late_flows / admitted.clip(1), np.nan)[
            None
        ]
        everyone, tenants = list(range(network.num_slices)), list(tenant_members(network).values())
        return KpiSamples(
            np.where(offered > 0, costs, 1).mean(keepdims=True),
            combined(everyone)[:, None],
            np.stack([combined(members) for members in tenants], axis=1),
            np.stack([combined([index]) for index in everyone], axis=1),
            sla_violations=violation_share(tenants, offered, blocking[None], late)
            if has_sla(network)
            else None,
        )

    def _alone(self, index: int, arrivals: Records) -> tuple[float, int]:
        """The flow-seconds and the admitted flows of a slice that nothing interferes with."""
        network, flow_s, admitted = self._network, 0.0, 0
        vacant_at_s = [0.0] * network.channel_count[index]
        ends_s: list[float] = []
        services_s = arrivals["value"] / network.clear_rate_mbps[index]
        for time_s, service_s in zip(arrivals["time_s"].tolist(), services_s.tolist(), strict=True):
            while ends_s and ends_s[0] <= time_s:
                heapq.heappop(ends_s)
            if len(ends_s) < network.max_flows[index]:
                end_s = max(time_s, vacant_at_s[0]) + service_s
                heapq.heapreplace(vacant_at_s, end_s)
                heapq.heappush(ends_s, end_s)
                flow_s, admitted = flow_s + end_s - time_s, admitted + 1
        return flow_s, admitted
