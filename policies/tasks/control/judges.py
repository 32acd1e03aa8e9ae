"""What a fixed division costs, for the search of `best-static`: solved, or simulated."""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.divisions.pools import Division, ResourcePools
from analytic.divisions.scores import scores_of
from analytic.divisions.service import chain_rates
from analytic.markov.chain import Chain
from analytic.metrics.occupancy import BLOCKED
from analytic.metrics.zero_interference import replayed_alone, zero_interference
from analytic.solvers.periodic import joint_space
from analytic.solvers.reward_shaping import state_costs
from ranslice_gym.sim.runs import Runs
from ranslice_gym.sim.setup import Setup
from ranslice_gym.tasks.control.rewards import violation_weights
from ranslice_gym.tasks.control.task import ControlTask
from ranslice_gym.tasks.options import Options
from ranslice_gym.traffic.schedule import Schedule, mean_arrival_rates

# The search's budget, in simulated flows whose rates come from tables: about half a minute.
_BUDGET, _FEWEST_TRIALS, _SOLVED_TRIALS = 2.5e7, 40, 1_000
_FLOWS_PER_SLICE, _FEWEST_FLOWS_PER_SLICE = 5_000, 50
_WINDOWS, _PERIODS_PER_WINDOW = 24, 4
# A reward function is called once a period, which takes as long as this many flows do.
_FLOWS_PER_CALL, _REWARDED_TRIALS, _EPISODES = 100, 100, 8


@dataclass(frozen=True)
class Tuning:
    """What a division is tuned for. Two are equal if they lead to the same division."""

    resources: ResourcePools
    effort: float
    key: tuple[Any, ...]
    options: Options = field(compare=False)
    schedule: Schedule | None = field(compare=False)

    @classmethod
    def of(cls, resources: ResourcePools, options: Options, effort: float) -> "Tuning":
        traffic, network = options.traffic, resources.network
        schedule = traffic.cycle(network) if traffic.arrivals is None else traffic.schedule(network)
        content = schedule and tuple(hash(own.tobytes()) for own in schedule.entries)
        task = None if options.reward in ("cost", "sla") else options.task
        key = options.reward, options.flow_model, content, task
        return cls(resources, effort, key, options, schedule)

    def work_per_flow(self) -> float:
        rate_model = self.resources.network.rate_model
        neighbours = len(rate_model.overlaps) / len(rate_model.channels)
        return 1 + (rate_model.channels["first_rate"] < 0).any() * neighbours**2 / 16


class Judge(Protocol):
    trials_left: float

    def __call__(self, division: Division) -> FloatArray:
        """Its cost in each pool, with common random numbers."""


class Solved:
    def __init__(self, resources: ResourcePools) -> None:
        self._resources, self._space = resources, joint_space(resources)
        self.trials_left = float(_SOLVED_TRIALS)

    def __call__(self, division: Division) -> FloatArray:
        self.trials_left -= 1
        chain = Chain(self._space, chain_rates(self._resources, self._space, division))
        return np.array([chain.stationary().value @ state_costs(self._space)])


class Simulated:
    """A few long periods, in windows that are spread over the load or the trace."""

    def __init__(self, tuning: Tuning) -> None:
        self._resources, schedule = tuning.resources, tuning.schedule
        network, first_s, span_s = (
            tuning.resources.network,
            0.0,
            schedule.cycle_s if schedule else 0.0,
        )
        if schedule and schedule.replays:
            times_s = np.concatenate([own["time_s"] for own in schedule.entries])
            first_s, span_s = times_s.min(), np.ptp(times_s) or 1.0
        whole = schedule and schedule._replace(start_s=None)
        rates = mean_arrival_rates(whole, network.arrival_rate, span_s or 1.0)
        affordable = _BUDGET / tuning.work_per_flow() / _FEWEST_TRIALS / network.num_slices
        flows = network.num_slices * np.clip(affordable, _FEWEST_FLOWS_PER_SLICE, _FLOWS_PER_SLICE)
        self.trials_left = float(max(_BUDGET / tuning.work_per_flow() / flows, _FEWEST_TRIALS))
        windows, simulated_s = (
            _WINDOWS if schedule else 1,
            tuning.effort * flows / (rates.sum() or 1),
        )
        self._warm_up_periods = 1
        if schedule and schedule.replays and simulated_s >= span_s:
            # The whole trace, and as long again for its last flows to end.
            windows, simulated_s, self._warm_up_periods = 1, 2 * span_s, 0
        self._period_s = float(np.clip(simulated_s / windows / _PERIODS_PER_WINDOW, 1e-4, 1e6))
        setup = Setup(
            ControlTask(self._period_s, tuning.resources.reslice), tuning.options.flow_model
        )
        self._runs = Runs(
            network, setup, 1, windows, "", schedule and schedule._replace(start_s=0.0)
        )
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

    def __call__(self, division: Division) -> FloatArray:
        self.trials_left -= 1
        runs, period_s = self._runs, self._period_s
        runs.state.clocks["schedule_start_s"] = self._offsets_s
        runs.start(np.random.default_rng([0, 3]))
        runs.watch(self._warm_up_periods * period_s, _PERIODS_PER_WINDOW * period_s)
        scores = scores_of(self._resources, division).repeat(runs.size, axis=0)
        while runs.step(scores):
            pass
        costs = (runs.tally.seconds_at[0] * self._per_second).sum(axis=1)
        costs += (runs.tally.flow_counts[0, :, BLOCKED:] * self._per_flow).sum(axis=1)
        return np.bincount(self._resources.pool_of_slice, costs).astype(float)


class Rewarded:
    """Episodes under any other reward. It may not split, so every pool is given the whole."""

    def __init__(self, tuning: Tuning) -> None:
        self._resources, options = tuning.resources, tuning.options
        network, period_s = tuning.resources.network, options.task.period_s
        work = _FLOWS_PER_CALL + tuning.work_per_flow() * network.arrival_rate.sum() * period_s
        periods = max(int(tuning.effort * _BUDGET / _REWARDED_TRIALS / _EPISODES / work), 4)
        traffic = options.traffic
        if traffic.load_profile is None:
            start_s = None if tuning.schedule is None else "random"
            traffic = replace(traffic, horizon_s=periods * period_s, trace_start_s=start_s)
        task = ControlTask(period_s, tuning.resources.reslice)
        own = task.options_type(task, options.flow_model, traffic, reward=options.reward)
        self._engine = task.engine_type(network.scenario, _EPISODES, own)
        share = min(periods * period_s / traffic.horizon_s, 1)
        self.trials_left = float(max(_REWARDED_TRIALS * share, _FEWEST_TRIALS))

    def __call__(self, division: Division) -> FloatArray:
        self.trials_left -= 1
        engine, total = self._engine, 0.0
        scores = scores_of(self._resources, division).repeat(_EPISODES, axis=0)
        engine.reset(range(2**31, 2**31 + _EPISODES))
        while not engine.buffers.truncated.all():
            engine.step(scores, (_EPISODES,))
            total += engine.buffers.rewards.sum()
        return np.full(len(self._resources.cell_names), -total)
