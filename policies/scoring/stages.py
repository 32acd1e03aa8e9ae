"""Find several policies' long-run states at once, and simulate them all for equally long."""

import math
import os
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from functools import partial

import numpy as np

from analytic.core.errors import InputError
from analytic.network.network import Network, channel_width_mhz
from analytic.queueing.kpis import KpiSamples, estimated
from analytic.queueing.measurements import Measurements, has_sla, late_share
from analytic.queueing.occupancy import LATE, Occupancy
from analytic.queueing.single_queue import replayed_alone, slice_cost
from policies.adapters.claims import is_ours
from policies.jobs import Job, Progress, run_side_by_side
from policies.policy import Policy, scores_label, unwrapped
from policies.scoring.diagnostics import shortfall
from policies.scoring.methods import MIN_FLOWS, Finder, Settings, driver_of
from policies.toolkit.base import Candidate
from ranslice_gym.sim.runs import Runs
from ranslice_gym.sim.state import NEVER_S, Tally
from ranslice_gym.sim.task import Task
from ranslice_gym.traffic.traces import whole_trace

# Shares of the budget. A small network's flows are cheap, and few slices average its rare events.
_FIRST_STAGE, _FIRST_STAGE_TIMES_CHANNELS = (1 / 48, 1 / 8), 4
# A simulation goes on from where it is, so falling short costs little. An early half-width is too
# rough for a long step.
_CAUTION, _LEAST_GROWTH, _MOST_GROWTH = 0.6, 1.15, 3


class Stages:
    """Equal lengths keep the random numbers common, so the least known score decides.

    Args:
        methods: Each candidate's. A second one only adds what the first cannot give.
        is_a_job: It runs as one of several jobs, so it starts none of its own.

    Attributes:
        flows: What the simulations were last asked for.
    """

    def __init__(
        self,
        candidates: Sequence[Candidate],
        methods: Sequence[list[str]],
        settings: Settings,
        is_a_job: bool = False,
    ) -> None:
        self._settings, self._is_a_job = settings, is_a_job
        self._finders = [
            [Finder(candidate, method, settings) for method in own]
            for candidate, own in zip(candidates, methods, strict=True)
        ]
        self._uses = Counter(_memory_of(own.policy) for own in candidates)
        self._needed: list[float] = []
        self._found: dict[Finder, Occupancy] = {}
        channels = max((own.network.num_channels for own in candidates), default=1)
        share = np.clip(_FIRST_STAGE_TIMES_CHANNELS / channels, *_FIRST_STAGE)
        self.flows = settings.flows or max(int(share * settings.budget), MIN_FLOWS)

    def until_known(self, progress: Progress) -> list[list[Occupancy]]:
        flows: int | None = self.flows
        while flows:
            found = self.go_on_to(flows, progress)
            flows = None if self._settings.flows else self._next_flows(flows, found)
        return found

    def go_on_to(self, flows: int, progress: Progress) -> list[list[Occupancy]]:
        """What each method finds for each candidate."""
        self.flows, finders = flows, [each for own in self._finders for each in own]
        finders = [own for own in finders if own.method == "simulation" or own not in self._found]
        for finder in finders:
            if self._uses[_memory_of(finder.candidate.policy)] > 1:
                finder.forget()
        jobs = [Job(partial(own.find, flows), owner_of(own.candidate.policy)) for own in finders]
        if self._is_a_job:
            results = [job.work(progress) for job in jobs]
        else:
            results = run_side_by_side(jobs, self._settings.jobs, progress, "Scoring")
        self._found.update(zip(finders, results, strict=True))
        return [[self._found[finder] for finder in own] for own in self._finders]

    def _next_flows(self, flows: int, found: list[list[Occupancy]]) -> int | None:
        needed = [
            own[-1].flows * shortfall(finders[0].candidate.network, own[-1], len(own) == 1)
            for finders, own in zip(self._finders, found, strict=True)
            if own[-1].measured_s
        ]
        # A slow network has taken more flows than it was asked for.
        taken = [own[-1].flows for own in found if own[-1].measured_s]
        before, self._needed = self._needed or needed, needed
        # Stopping at the first narrow interval would favour those that are narrow by chance.
        short = [
            max(now, had)
            for now, then, had in zip(needed, before, taken, strict=True)
            if max(now, math.sqrt(now * then)) > had
        ]
        if not short or flows >= self._settings.budget:
            return None
        growth = np.clip((max(short) / flows) ** _CAUTION, _LEAST_GROWTH, _MOST_GROWTH)
        return min(int(flows * growth), self._settings.budget)


def owner_of(policy: Policy) -> Hashable | None:
    """For a `Job`. Nothing is known of a user's code, and copies of an agent share their module."""
    asked = unwrapped(policy)
    return id(vars(asked).get("module", asked)) if is_ours(policy) else None


def _memory_of(policy: Policy) -> int:
    return id(unwrapped(policy))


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

    def _kpis(self, tally: Tally, stuck: np.ndarray, task: Task) -> KpiSamples:
        """Little's law holds exactly between two moments at which a slice is empty."""
        network, offered, span_s = self._network, self._offered, self._span_s
        admitted = (tally.delay_counts.sum(axis=1) + stuck)[None]
        counts = np.arange(1, tally.seconds_at.shape[1])
        flow_s = np.where(stuck > 0, np.inf, tally.seconds_at[:, 1:] @ counts)[None]
        with np.errstate(invalid="ignore"):
            costs = slice_cost(flow_s, admitted, self._ideal_flow_s, self._ideal_admitted)
        late_flows, widths_mhz = tally.flow_counts[:, LATE], channel_width_mhz(network)
        held = tally.held_s / tally.seconds_at.sum(axis=1)
        found = Measurements(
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
            histograms=lambda own: tally.histograms[own].sum(axis=0, dtype=float)[None],
            held_mhz=held[None] * widths_mhz if task.is_periodic else None,
        )
        return estimated(found)
