"""The methods that score a policy: which applies, how long to simulate, and replaying a trace."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from analytic import InputError, MethodError, Network
from analytic.core.arrays import IntArray
from analytic.network.network import channel_width_mhz
from analytic.queueing.kpis import KpiSamples, estimated
from analytic.queueing.measurements import Measurements, has_sla, late_share
from analytic.queueing.occupancy import LATE, Occupancy
from analytic.queueing.single_queue import replayed_alone, slice_cost
from policies.adapters.claims import is_ours
from policies.adapters.external import ExternalPolicy
from policies.jobs import Job, Progress, run_side_by_side
from policies.periodic.baselines import Fixed
from policies.policy import LearnedPolicy, scores_label, unwrapped
from policies.registry import TOOLKITS
from policies.scoring.diagnostics import shortfall
from policies.toolkit.base import Candidate
from ranslice_gym.settings import silent
from ranslice_gym.sim.monte_carlo import DEFAULT_FLOWS, Simulation
from ranslice_gym.sim.runs import Driver, FixedDriver, Runs, SnapshotDriver
from ranslice_gym.sim.state import NEVER_S, Tally
from ranslice_gym.sim.task import Task
from ranslice_gym.traffic.traces import ArrivalsSource, whole_trace

MIN_FLOWS = 1_000
_MAX_TABULATED_STATES, _MOST_PERIODS_PER_FLOW = 20_000, 100_000
# Each of a score's runs must first get through as many, which takes minutes in all.
_MOST_SETTLING_FLOWS = 10_000_000
# So many slices would each have too few flows for their violations to be known.
_CITY_SLICES, _CITY_BUDGETS = 128, 4
# Shares of the budget. A small network's flows are cheap, and few slices average its rare events.
_FIRST_STAGE, _FIRST_STAGE_TIMES_CHANNELS = (1 / 48, 1 / 8), 4
# A simulation goes on from where it is, so falling short costs little. An early half-width is too
# rough for a long step.
_CAUTION, _LEAST_GROWTH, _MOST_GROWTH = 0.6, 1.15, 3


@dataclass(frozen=True)
class Settings:
    """How to score. With no `flows`, a simulation stops by itself, or else at the `budget`.

    With a `limit` on violations, it need only tell how far from that they are.
    """

    method: str = "auto"
    flows: int | None = None
    seed: int = 0
    jobs: int = -1
    budget: int = DEFAULT_FLOWS
    limit: float | None = None

    @property
    def most_flows(self) -> int:
        return self.flows or self.budget


def check_flows(flows: int | None, arrivals: object) -> None:
    if flows is not None and arrivals is not None:
        raise InputError("arrivals are replayed whole, so they cannot go with flows.")


def choose_method(candidate: Candidate, method: str) -> str:
    """The method to use. It does little work, so that a refusal comes at once."""
    toolkit, obstacle = TOOLKITS[candidate.task.name], obstacle_to_solving(candidate)
    if method == "auto":
        return "exact" if not obstacle and toolkit.is_quick(candidate) else "simulation"
    if method != "simulation":
        if obstacle:
            raise MethodError(
                f'the method "{method}" needs {obstacle}. Use the method "simulation" instead.'
            )
        toolkit.check_method(candidate, method)
    return method


def obstacle_to_solving(candidate: Candidate) -> str | None:
    _, network, options = candidate
    if not options.flow_model.is_averaged(network.scenario):
        return "the averaged model, with mean rates and exponential sizes, and no periodic devices"
    if not options.task.is_markovian(network).all():
        return "schedulers that do not read the flows' sizes, and no admission_control"
    if not options.traffic.is_constant(network.scenario):
        return "Poisson traffic at a constant load, not a daily or measured one, or a load profile"
    return None


def find_occupancy(candidate: Candidate, method: str, settings: Settings) -> Occupancy:
    return _Finder(candidate, method, settings).find(settings.most_flows)


class _Finder:
    """Finds one policy's long-run state by one method. A simulation can be asked for more flows."""

    def __init__(self, candidate: Candidate, method: str, settings: Settings) -> None:
        self.candidate, self.method, self._settings = candidate, method, settings
        self.simulation: Simulation | None = None
        self._solved: Occupancy | None = None
        if method == "simulation":
            _check_length(candidate, settings.most_flows)

    def find(self, flows: int, progress: Progress = silent) -> Occupancy:
        candidate, seed = self.candidate, self._settings.seed
        if self.method != "simulation":
            if self._solved is None:
                candidate.prepare(seed)
                self._solved = TOOLKITS[candidate.task.name].solve(candidate, self.method, seed)
            return self._solved
        if self.simulation is None or flows > self.simulation.most_flows:
            self.simulation = self._begun(max(flows, self._settings.most_flows))
        name = candidate.policy.name
        return self.simulation.measure(
            flows, lambda stage, *done: progress(f"{stage} {name}", *done)
        )

    def _begun(self, flows: int) -> Simulation:
        candidate, settings = self.candidate, replace(self._settings, flows=flows)
        candidate.prepare(settings.seed)
        policy, network, options = candidate
        is_baseline = is_ours(policy) and not isinstance(policy, LearnedPolicy)
        return Simulation(
            network,
            driver_of(candidate, settings),
            options,
            flows,
            settings.seed,
            is_costly=not (is_baseline or _tabulates(candidate, flows)),
            reads_only_counts=policy.reads_only_counts,
            source=scores_label(policy),
        )


class Stages:
    """Finds several policies' long-run states at once, and simulates them all for equally long.

    Equal lengths keep the random numbers common, so the least known score decides.

    Args:
        methods: Each candidate's. A second one only adds what the first cannot give.
        is_a_job: It runs as one of several jobs, so it starts none of its own.
    """

    def __init__(
        self,
        candidates: Sequence[Candidate],
        methods: Sequence[list[str]],
        settings: Settings,
        is_a_job: bool = False,
    ) -> None:
        if any(c.network.num_slices > _CITY_SLICES and has_sla(c.network) for c in candidates):
            settings = replace(settings, budget=_CITY_BUDGETS * settings.budget)
        self._settings, self._is_a_job = settings, is_a_job
        self._finders = [
            [_Finder(candidate, method, settings) for method in its_methods]
            for candidate, its_methods in zip(candidates, methods, strict=True)
        ]
        self._uses = Counter(id(unwrapped(candidate.policy)) for candidate in candidates)
        self._needed: list[float] = []
        self._latest: dict[_Finder, Occupancy] = {}
        channels = max((candidate.network.num_channels for candidate in candidates), default=1)
        share = np.clip(_FIRST_STAGE_TIMES_CHANNELS / channels, *_FIRST_STAGE)
        # What the simulations were last asked for.
        self.flows = settings.flows or max(int(share * settings.budget), MIN_FLOWS)

    def until_known(self, progress: Progress) -> list[list[Occupancy]]:
        flows: int | None = self.flows
        while flows:
            occupancies = self.go_on_to(flows, progress)
            flows = None if self._settings.flows else self._next_flows(flows)
        for finder in self._latest:
            if simulation := finder.simulation:
                task = f"Simulating {finder.candidate.policy.name}"
                progress(task, simulation.most_flows, simulation.most_flows)
        return occupancies

    def go_on_to(self, flows: int, progress: Progress) -> list[list[Occupancy]]:
        """What each method finds for each candidate."""
        self.flows, jobs = flows, {}
        for finder in chain.from_iterable(self._finders):
            if self._uses[id(unwrapped(finder.candidate.policy))] > 1:
                # The policy's memory now belongs to another simulation.
                finder.simulation = None
            jobs[finder] = Job(partial(finder.find, flows), owner_of(finder.candidate))
        if self._is_a_job:
            results = [job.work(progress) for job in jobs.values()]
        else:
            results = run_side_by_side([*jobs.values()], self._settings.jobs, progress, "Scoring")
        self._latest.update(zip(jobs, results, strict=True))
        return [[self._latest[finder] for finder in finders] for finders in self._finders]

    def _next_flows(self, flows: int) -> int | None:
        needed, taken = [], []
        for *solvers, last in self._finders:
            if (occupancy := self._latest[last]).measured_s:
                # A slow network has taken more flows than it was asked for.
                taken.append(occupancy.flows)
                network, limit = last.candidate.network, self._settings.limit
                needed.append(taken[-1] * shortfall(network, occupancy, not solvers, limit))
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


def owner_of(candidate: Candidate) -> Hashable | None:
    """For a `Job`. Nothing is known of a user's code, and copies of an agent share their module."""
    asked, scheduler = unwrapped(candidate.policy), vars(candidate.task).get("flow_scheduler")
    is_known = is_ours(candidate.policy) and not callable(scheduler)
    return id(vars(asked).get("module", asked)) if is_known else None


def _check_length(candidate: Candidate, flows: int) -> None:
    """A load or a period that is off by a slip of its unit would take days to simulate."""
    network, period_s = candidate.network, getattr(candidate.task, "period_s", math.inf)
    if 0 < (rate := network.arrival_rate.sum()) < 1 / (_MOST_PERIODS_PER_FLOW * period_s):
        raise InputError(
            f"{network.scenario.name}: at {rate:.2g} flows/s, {flows:,} flows would take "
            f"{flows / rate / period_s:.2g} periods. Check the load and its unit, or the period."
        )
    check_period(network, candidate.task)


def check_period(network: Network, task: Task) -> None:
    if (settling := network.arrival_rate.sum() * task.settling_s) > _MOST_SETTLING_FLOWS:
        period_s = vars(task)["period_s"]
        raise InputError(
            f"{network.scenario.name}: with a period of {period_s:g} s, each run's warm-up alone "
            f"has {settling:.2g} flows. The limit is {_MOST_SETTLING_FLOWS:,}. Shorten the period."
        )


def driver_of(candidate: Candidate, settings: Settings) -> Driver:
    """What takes the policy's decisions in a simulation."""
    policy, seed = candidate.policy, settings.seed
    if isinstance(policy, ExternalPolicy):
        return policy.driver(candidate.network, candidate.task, seed)
    if isinstance(policy, Fixed):
        return FixedDriver(policy.act, lambda: candidate.prepare(seed))
    tabulates = _tabulates(candidate, settings.most_flows)
    return SnapshotDriver(policy.act, lambda: candidate.prepare(seed), tabulates)


def _tabulates(candidate: Candidate, flows: int) -> bool:
    policy, network, options = candidate
    states = math.prod((network.max_flows + 1).tolist())
    is_small = states <= min(_MAX_TABULATED_STATES, flows // 10)
    # An agent that observes the loads would not see them change.
    is_blind = not isinstance(unwrapped(policy), LearnedPolicy)
    is_blind = is_blind or options.traffic.is_constant(network.scenario)
    return is_small and is_blind and is_ours(policy) and policy.reads_only_counts


class Trace:
    """Recorded arrivals, which each policy meets once, from the first flow to the last."""

    def __init__(self, network: Network, path: ArrivalsSource, settings: Settings) -> None:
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
            latency_s=task.latency_s(network),
            late=late_share(network, late_flows, admitted) if has_sla(network) else None,
            histograms=lambda group: tally.histograms[group].sum(axis=0, dtype=float)[None],
            held_mhz=held[None] * widths_mhz if task.is_periodic else None,
        )
        return estimated(measured)
