"""Tune fixed decisions: what each costs, and which holds the least spectrum under a limit."""

import hashlib
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import astuple, dataclass, field, replace
from functools import lru_cache, wraps
from pathlib import Path
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from analytic import InputError, Network
from analytic.control.divisions import Division
from analytic.core.arrays import FloatArray
from analytic.core.files import cached_arrays, source_digest
from analytic.event.exact import state_costs
from analytic.network.network import channel_width_mhz, saturated_rates
from analytic.network.scenario.loading import by_content
from analytic.periodic.exact import joint_space
from analytic.periodic.resources import Resources
from analytic.queueing.chain import Chain
from analytic.queueing.occupancy import BLOCKED
from analytic.queueing.single_queue import replayed_alone, zero_interference
from analytic.quota.carriers import Quotas
from ranslice_gym.periodic.spaces import spectrum_shares, violation_weights
from ranslice_gym.periodic.task import PeriodicTask
from ranslice_gym.sim.monte_carlo import time_scales_s
from ranslice_gym.sim.options import Options
from ranslice_gym.sim.runs import Runs
from ranslice_gym.sim.setup import Setup
from ranslice_gym.sim.snapshot import Snapshot
from ranslice_gym.traffic.schedule import Schedule, mean_arrival_rates

Decision = Division | Quotas
Chosen = TypeVar("Chosen", bound=Decision)
_Judged = TypeVar("_Judged", bound=Decision, contravariant=True)
_Result = TypeVar("_Result")
# What a task shares out.
Shared = TypeVar("Shared", bound=Resources)

# The search's budget, in simulated flows whose rates come from tables: about half a minute.
_BUDGET, _FEWEST_TRIALS, _SOLVED_TRIALS = 2.5e7, 40, 1_000
# Up to here, solving a trial's chain is about as quick as simulating it, and has no noise.
_MOST_SOLVED_STATES = 3_000
_FLOWS_PER_SLICE, _FEWEST_FLOWS_PER_SLICE = 5_000, 50
# Under a daily load, a trial has a window for each hour. Its first period is a warm-up.
_WINDOWS, _PERIODS_PER_WINDOW = 24, 4
# A rule that reacts is called once a period for all windows, so it gets more and shorter ones.
_USUAL_CALLS, _MOST_CALLS, _MOST_WINDOWS, _FLOW_TIMES_PER_WINDOW = 600, 4_000, 256, 16
# A reward function is called once a period, which takes as long as this many flows do.
_FLOWS_PER_CALL, _REWARDED_TRIALS, _EPISODES, _MOST_OVER_BUDGET = 100, 100, 8, 500
_FINAL_EFFORT, _MOST_KEPT = 4, 500

# The search for the least spectrum tries so many prices on violations.
_ROUNDS, _TRIALS_PER_ROUND = 7, (20, 120)
# A small network's budget buys longer trials, and a large one's few checks must still be long.
_MOST_EFFORT, _CHECKS_PER_BUDGET, _CHECKING_EFFORT = 8, 5, (8, 100)
# A decision that was tried before costs no time, but a search must not circle among those for ever.
_REPEAT = 0.01
# The check has noise of its own, and a score must still find the decision within the limit.
_MARGIN = 0.95
# At first, using up the whole limit is worth this share of the spectrum.
_FIRST_PRICE, _PRICE_STEP = 0.25, 3.0
# In the last pass, violations under the limit only break ties, and those over it outweigh all.
_TIE_BREAK, _PENALTY = 1e-3, 1e3


@dataclass(frozen=True)
class Tuning(Generic[Shared]):
    """What a decision is tuned for. Two are equal if they lead to the same decision."""

    resources: Shared
    effort: float
    key: tuple[object, ...]
    options: Options = field(compare=False)
    schedule: Schedule | None = field(compare=False)
    # With the reward "sla": hold the least spectrum that keeps this limit.
    max_violations: float | None = None

    @classmethod
    def of(
        cls, resources: Shared, options: Options, effort: float, max_violations: float | None = None
    ) -> Self:
        traffic, network = options.traffic, resources.network
        schedule = traffic.cycle(network) if traffic.arrivals is None else traffic.schedule(network)
        entries = schedule.entries if schedule else ()
        digests = (hashlib.sha256(each.tobytes()).hexdigest() for each in entries)
        content = schedule and (*digests, schedule.cycle_s, schedule.replays)
        is_named = options.reward in ("cost", "sla")
        episodes = options.task, traffic.horizon_s, traffic.vary_loads
        task = options.task.for_fixed_decisions(1.0) if is_named else episodes
        key = options.reward, options.flow_model.within(network.scenario), content, task
        return cls(resources, effort, key, options, schedule, max_violations)

    def with_effort(self, factor: float) -> Self:
        return replace(self, effort=self.effort * factor)

    def judge(self, stream: int = 0) -> "Judge":
        """One that simulates. Each `stream` has other random numbers."""
        return (Simulated if self.options.reward in ("cost", "sla") else _Rewarded)(self, stream)

    @property
    def is_solved(self) -> bool:
        options, network = self.options, self.resources.network
        is_averaged = options.flow_model.is_averaged(network.scenario)
        is_chain = is_averaged and options.task.is_markovian(network).all() and not self.schedule
        return options.reward == "cost" and is_chain

    @property
    def is_quickly_solved(self) -> bool:
        return self.is_solved and joint_space(self.resources).size <= _MOST_SOLVED_STATES

    def work_per_flow(self) -> float:
        fidelity = self.options.flow_model.within(self.resources.network.scenario).fidelity
        asks_python = callable(getattr(self.options.task, "flow_scheduler", None))
        return self.resources.work_per_flow(fidelity == "flow") + asks_python * _FLOWS_PER_CALL


def kept(
    kind: Callable[..., _Result],
) -> Callable[[Callable[..., _Result]], Callable[..., _Result]]:
    """Keep what a search finds for a `Tuning` and any further settings: also between commands."""

    def keeping(search: Callable[..., Any]) -> Callable[..., _Result]:
        @lru_cache(maxsize=16)
        @wraps(search)
        def kept_search(tuning: Tuning, *more: object) -> _Result:
            options, resources = tuning.options, tuning.resources
            scheduler = getattr(options.task, "flow_scheduler", None)
            # A user's code may have changed by the next command.
            if callable(options.reward) or callable(scheduler) or options.flow_model.distributions:
                return search(tuning, *more)
            settings = search.__name__, resources.settings, tuning.effort, tuning.max_violations
            scenario = by_content(resources.network.scenario).to_mapping()
            key = scenario, repr((settings, tuning.key, more))

            def parts() -> Any:
                result = search(tuning, *more)
                return result if isinstance(result, tuple) else astuple(result)

            arrays = cached_arrays("tuned", (key, source_digest(*_sources())), parts, _MOST_KEPT)
            return kind(*(array[()] for array in arrays))

        return kept_search

    return keeping


def _sources() -> list[Path]:
    root, packages = Path(__file__).parents[2], ("analytic", "ranslice_gym", "policies")
    paths = (path for package in packages for path in (root / package).rglob("*"))
    return sorted(path for path in paths if path.suffix in (".py", ".toml"))


class Judge(Protocol[_Judged]):
    trials_left: float

    def __call__(self, decision: _Judged) -> FloatArray:
        """Its cost in each pool, with common random numbers."""


def confirmed(tuning: Tuning, finalists: list[Chosen]) -> Chosen:
    """The best on longer, other traffic. Among many changes that do nothing, some look good."""
    distinct = list({np.hstack(decision).tobytes(): decision for decision in finalists}.values())
    if len(distinct) == 1:
        return distinct[0]
    judge = tuning.with_effort(_FINAL_EFFORT).judge(stream=1)
    return min(distinct, key=lambda decision: judge(decision).sum())


class Solved:
    def __init__(self, resources: Resources) -> None:
        self._resources, self._space = resources, joint_space(resources)
        self.trials_left = float(_SOLVED_TRIALS)

    def __call__(self, decision: Decision) -> FloatArray:
        self.trials_left -= 1
        rates = self._space.rates(lambda flows: self._resources.service_rates(decision, flows))
        chain = Chain(self._space, rates)
        return np.array([chain.stationary().value @ state_costs(self._space)])


class Simulated:
    """A few long periods, in windows that are spread over the load or the trace.

    `task` is given for a rule that reacts, which needs the true periods and delays.
    """

    def __init__(self, tuning: Tuning, stream: int = 0, task: PeriodicTask | None = None) -> None:
        self._resources, schedule, self._stream = tuning.resources, tuning.schedule, stream
        network, self._known = tuning.resources.network, dict[bytes, FloatArray]()
        first_s, span_s = 0.0, schedule.cycle_s if schedule else 0.0
        if schedule and schedule.replays:
            times_s = np.concatenate([entries["time_s"] for entries in schedule.entries])
            first_s, span_s = times_s.min(), np.ptp(times_s) or 1.0
        whole = schedule and schedule._replace(start_s=None)
        rates = mean_arrival_rates(whole, network.arrival_rate, span_s or 1.0)
        affordable = _BUDGET / tuning.work_per_flow() / _FEWEST_TRIALS / network.num_slices
        flows = network.num_slices * np.clip(affordable, _FEWEST_FLOWS_PER_SLICE, _FLOWS_PER_SLICE)
        self.trials_left = float(max(_BUDGET / tuning.work_per_flow() / flows, _FEWEST_TRIALS))
        windows = _WINDOWS if schedule else 1
        simulated_s = tuning.effort * flows / (rates.sum() or 1)
        if task:
            windows, simulated_s = _for_reacting(network, task.period_s, windows, simulated_s)
        is_whole_trace = schedule and schedule.replays and simulated_s >= span_s
        if is_whole_trace:
            # And as long again for its last flows to end.
            windows, simulated_s = 1, 2 * span_s
        period_s = float(np.clip(simulated_s / windows / _PERIODS_PER_WINDOW, 1e-4, 1e6))
        self._from_s = 0.0 if is_whole_trace else period_s
        self._until_s = _PERIODS_PER_WINDOW * period_s
        if schedule and not is_whole_trace:
            # The windows are short, and a slow flow cannot end late before its queue has built up.
            lacking_s = max(time_scales_s(network, rates)[1] - period_s, 0)
            self._from_s, self._until_s = self._from_s + lacking_s, self._until_s + lacking_s
        task = task or tuning.options.task.for_fixed_decisions(period_s)
        setup = Setup(task, tuning.options.flow_model)
        from_start = schedule and schedule._replace(start_s=0.0)
        self._runs = Runs(network, setup, 1, windows, "", from_start)
        self._offsets_s = first_s + np.arange(windows) / windows * span_s
        # What a second at each flow count costs, and what a blocked and a late flow cost.
        self._per_second = zero_interference(network).cost
        self._per_flow = np.zeros((network.num_slices, 2))
        if tuning.options.reward == "sla":
            self._per_second = np.zeros_like(self._per_second)
            self._per_flow += violation_weights(network, rates)[:, None]
        elif schedule and schedule.replays:
            ideal = replayed_alone(network, schedule.entries)
            per_flow_s, self._per_flow[:, 0] = 1 / np.where(ideal > 0, ideal, np.inf)
            self._per_second = np.outer(per_flow_s, np.arange(self._per_second.shape[1]))

    def __call__(self, decision: Decision) -> FloatArray:
        """One that was tried before is not simulated again, but still counts as a trial."""
        scores = self._resources.scores(decision).repeat(self._runs.size, axis=0)
        if (key := np.hstack(decision).tobytes()) in self._known:
            self.trials_left -= 1
        else:
            self._known[key] = self._costs(lambda: scores)
        return self._known[key]

    def per_second(self, decision: Decision) -> FloatArray:
        """With the reward "sla", each pool's part of the share of violations."""
        return self(decision) / self._runs.tally.seconds_at[0, 0].sum()

    def of_rule(self, act: Callable[[Snapshot], FloatArray]) -> float:
        return float(self._costs(lambda: act(self._runs.simulator.snapshot())).sum())

    def _costs(self, scores: Callable[[], FloatArray]) -> FloatArray:
        self.trials_left -= 1
        runs = self._runs
        runs.state.clocks["schedule_start_s"] = self._offsets_s
        runs.start(np.random.default_rng([self._stream, 3]))
        runs.watch(runs.whole(self._from_s), runs.whole(self._until_s))
        while runs.step(scores()):
            pass
        costs = (runs.tally.seconds_at[0] * self._per_second).sum(axis=1)
        costs += (runs.tally.flow_counts[0, :, BLOCKED:] * self._per_flow).sum(axis=1)
        return np.bincount(self._resources.pool_of_slice, costs).astype(float)


def _for_reacting(
    network: Network, period_s: float, windows: int, simulated_s: float
) -> tuple[int, float]:
    flow_times_s = network.channel_count / saturated_rates(network)
    slowest_s = np.max(flow_times_s, where=network.arrival_rate > 0, initial=0)
    window_s = max(_USUAL_CALLS * period_s, _FLOW_TIMES_PER_WINDOW * slowest_s)
    windows = int(np.clip(simulated_s / window_s, windows, _MOST_WINDOWS))
    return windows, min(simulated_s, windows * _MOST_CALLS * period_s)


class _Rewarded:
    """Episodes under any other reward. It may not split, so every pool is given the whole."""

    def __init__(self, tuning: Tuning, stream: int = 0) -> None:
        self._resources, options = tuning.resources, tuning.options
        self._first_seed = 2**31 + stream * _EPISODES
        network, period_s = tuning.resources.network, options.task.period_s
        work = _FLOWS_PER_CALL + tuning.work_per_flow() * network.arrival_rate.sum() * period_s
        periods = max(int(tuning.effort * _BUDGET / _REWARDED_TRIALS / _EPISODES / work), 4)
        traffic = options.traffic
        if traffic.load_profile is None:
            start_s = None if tuning.schedule is None else "random"
            traffic = replace(traffic, horizon_s=periods * period_s, trace_start_s=start_s)
        elif traffic.horizon_s > (longest_s := _MOST_OVER_BUDGET * periods * period_s):
            raise InputError(
                f"{network.scenario.name}: tuning for this reward runs whole episodes, so "
                f"horizon_s (--seconds) must be at most {longest_s:.3g} s here."
            )
        task = options.task.for_fixed_decisions(period_s)
        options = task.options_type(task, options.flow_model, traffic, reward=options.reward)
        self._engine = task.engine_type(network.scenario, _EPISODES, options)
        share = min(periods * period_s / traffic.horizon_s, 1)
        self.trials_left = float(max(_REWARDED_TRIALS * share, _FEWEST_TRIALS))

    def __call__(self, decision: Decision) -> FloatArray:
        self.trials_left -= 1
        engine, total = self._engine, 0.0
        scores = self._resources.scores(decision).repeat(_EPISODES, axis=0)
        engine.reset(range(self._first_seed, self._first_seed + _EPISODES))
        while not engine.buffers.truncated.all():
            engine.step(scores, (_EPISODES,))
            total += engine.buffers.rewards.sum()
        return np.full(len(self._resources.cell_names), -total)


class _Trial(NamedTuple, Generic[Chosen]):
    """By pool."""

    decision: Chosen
    held: FloatArray
    violations: FloatArray


class _Trials(Generic[Chosen]):
    """A judge of the spectrum that a decision holds and of its violations. It forgets no trial.

    Attributes:
        price: The spectrum that a share of violations of 1 is worth.
        limit: Violations past it cost far more than any spectrum.
    """

    def __init__(self, tuning: Tuning, stream: int) -> None:
        self._simulated, self._resources = Simulated(tuning, stream), tuning.resources
        network = tuning.resources.network
        self._shares = spectrum_shares(network, channel_width_mhz(network))
        self._tried: dict[bytes, _Trial[Chosen]] = {}
        self.trials_left, self.price, self.limit = 0.0, 0.0, np.inf

    def __call__(self, decision: Chosen) -> FloatArray:
        self.trials_left -= _REPEAT
        _, held, violations = self.of(decision)
        excess = 1 - 1 / max(violations.sum() / self.limit, 1)
        return held + (self.price + _PENALTY * excess / self.limit) * violations

    def of(self, decision: Chosen) -> _Trial[Chosen]:
        if (key := np.hstack(decision).tobytes()) not in self._tried:
            self.trials_left -= 1
            held = self._resources.held(decision) * self._shares
            by_pool = np.bincount(self._resources.pool_of_slice, held).astype(float)
            self._tried[key] = _Trial(decision, by_pool, self._simulated.per_second(decision))
        return self._tried[key]

    def violations(self, decision: Chosen) -> float:
        return float(self.of(decision).violations.sum())

    def cheapest(self) -> Chosen:
        """Of those that were tried, at today's price."""
        tried = self._tried.values()
        return min(tried, key=lambda t: (t.held + self.price * t.violations).sum()).decision

    def front(self) -> list[Chosen]:
        """Those that no other beats in both figures, from the least spectrum up."""
        tried, decisions, fewest = self._tried.values(), [], np.inf
        for trial in sorted(tried, key=lambda t: (round(t.held.sum(), 9), t.violations.sum())):
            if trial.violations.sum() < fewest:
                decisions.append(trial.decision)
                fewest = trial.violations.sum()
        return decisions


def least_spectrum(
    tuning: Tuning,
    safest: Chosen,
    descend: Callable[[Judge[Chosen], Chosen], Chosen],
    polish: Callable[[Judge[Chosen], Chosen], Chosen],
) -> Chosen:
    """If none keeps the limit, the one with the fewest violations.

    A search that is only told the limit gives all of it to the first slice that it tries. So
    violations get a price, which is moved until the best decision is at the limit. Longer runs on
    other traffic steer the price and make the choice, since a search fits its own traffic's luck.

    Args:
        safest: The decision with the fewest violations, as far as known.
        descend, polish: From a decision to the best one that the judge's trials find near it.
    """
    assert tuning.max_violations
    limit, affordable = _MARGIN * tuning.max_violations, Simulated(tuning).trials_left
    trials = float(np.clip(affordable / 2, *_TRIALS_PER_ROUND))
    search = _Trials[Chosen](tuning.with_effort(min(affordable / 2 / trials, _MOST_EFFORT)), 0)
    effort = float(np.clip(affordable / _CHECKS_PER_BUDGET, *_CHECKING_EFFORT))
    check = _Trials[Chosen](tuning.with_effort(effort), 1)
    search.price = _FIRST_PRICE * search.of(safest).held.sum() / limit
    step, was_over = _PRICE_STEP, None
    for _ in range(_ROUNDS):
        search.trials_left = trials
        decision = descend(search, search.cheapest())
        is_over = check.violations(decision) > limit
        if was_over not in (None, is_over):
            step **= 0.5
        search.price, was_over = search.price * (step if is_over else 1 / step), is_over

    def best() -> Chosen:
        front = search.front()
        bisect_left(front, True, key=lambda decision: check.violations(decision) <= limit)
        check.of(safest)
        checked = check.front()
        return next((d for d in checked if check.violations(d) <= limit), checked[-1])

    # Whole channels leave room under the limit, which no price can use up.
    decision = best()
    room = limit - check.violations(decision)
    search.limit = max(search.violations(decision) + room, 1e-9)
    search.price, search.trials_left = _TIE_BREAK / limit, 2 * trials
    polish(search, decision)
    return best()
