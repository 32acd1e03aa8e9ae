"""A periodic task, as scoring, training and recording see it."""

import warnings
from abc import abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar, TypeVar

import numpy as np

from analytic import InputError, MethodError, Network, ResultWarning
from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import check_choice
from analytic.core.files import write_csv
from analytic.periodic import exact
from analytic.queueing.kpis import kpi_samples
from analytic.queueing.measurements import usual_limit_s
from analytic.queueing.occupancy import Occupancy
from analytic.queueing.state_space import spaces_of
from policies.adapters.claims import check_steady, decisions, reads_only_counts
from policies.periodic.baselines import BestFixed, Fixed, default_reward, periodic_optimum
from policies.periodic.tuning import Decision
from policies.policy import LearnedPolicy, Policy
from policies.toolkit.base import (
    FORMAT_VERSION,
    MAX_RECORDED_BYTES,
    Candidate,
    ControlGap,
    Recorder,
    Toolkit,
)
from policies.toolkit.config import FLOW_TIMES_PER_EPISODE, Keywords, TrainingConfig
from ranslice_gym.periodic.dynamics import LOG_ENTRY
from ranslice_gym.periodic.spaces import PeriodicOptions
from ranslice_gym.periodic.task import PeriodicEngine, PeriodicTask

# Beyond this, one reward for the whole network says too little about each cell's decision.
_MOST_CENTRAL_CELLS, _MOST_CENTRAL_SCORES = 3, 64
# The default steps of the network "mlp", and of "cells" over all its cells. An off-policy algorithm
# updates at every step, so it gets only a share of those.
_CENTRAL_STEPS, _CELL_STEPS, _OFF_POLICY_SHARE = 6_000_000, 18_000_000, 1 / 20
# The rows of a batch. Wide ones spread the cost of calling torch.
_CENTRAL_ENVIRONMENTS, _CELL_ROWS = 512, 1_152
GROUP_SIZE, _FEWEST_ENVIRONMENTS = 4, 8
# In periods. One report is too noisy to show the load, so an agent also reads a moving average.
_REPORT_MEMORY, _EPISODE_PERIODS = 16, 200
OFF_POLICY = ("sac", "dqn")
# With each of these, solving takes a second or two.
_QUICK_STATES, _QUICK_WORK, _QUICK_ROUND_WORK, _QUICK_STATIC_STATES = 3_000, 3e9, 1e9, 200_000
# A flow's record takes about this much, and a period's log two entries for each.
_BYTES_PER_FLOW = 400
# In a plot, more would not be legible.
_MOST_PROVIDERS, _MOST_POINTS = 7, 90

Periodic = TypeVar("Periodic", bound=PeriodicTask)


class PeriodicConfig(TrainingConfig):
    defaults = TrainingConfig.defaults | {"observations": "counts", "report_delay": 0}
    algorithms: ClassVar[tuple[str, ...]] = ("ppo", "a2c", "sac")
    networks: ClassVar[tuple[str, ...]] = ("mlp", "cells")
    settling_steps = 10

    @property
    def label(self) -> str:
        return f"{self.algo}-{self.options.task.name}"

    @property
    def group_size(self) -> int:
        """Sub-environments with common random numbers, whose advantages are taken between them."""
        return GROUP_SIZE if self.settings["network"] == "cells" and self.algo != "sac" else 1

    @abstractmethod
    def _action_mode(self, algo: str, kind: str, mode: str | None) -> str:
        """The stated one, or the one that suits the algorithm and the kind of network."""

    def _completed(self) -> dict[str, object]:
        algo, kind, mode = (self.settings[key] for key in ("algo", "network", "action_mode"))
        task = self.options.task
        check_choice(f"algorithm for the {task.name} task:", algo, ("auto", *self.algorithms))
        check_choice(f"network for the {task.name} task:", kind, ("auto", *self.networks))
        if self.constraint and algo in OFF_POLICY:
            raise InputError(
                f"{algo} replays old rewards, whose multiplier has since moved, so it cannot take "
                "max_violations. Use ppo."
            )
        if mode in ("channels", "levels", "offsets"):
            raise InputError(f'action_mode "{mode}" is only for the environment. Leave that out.')
        by_cell = self._action_mode(algo, "cells", mode)
        splits = self.options.action_modes[by_cell].splits_by_cell
        if kind == "cells" and not splits:
            raise InputError(
                f'the network "cells" cannot give {by_cell} actions. Use the network "mlp".'
            )
        cells, scores = len(task.resources(self.network).cell_names), task.score_count(self.network)
        if kind == "auto":
            is_small = cells <= _MOST_CENTRAL_CELLS and scores <= _MOST_CENTRAL_SCORES
            kind = "mlp" if is_small or not splits else "cells"
        self.rows_per_step = cells if kind == "cells" else 1
        steps = _CENTRAL_STEPS if kind == "mlp" else _CELL_STEPS // cells
        if algo in OFF_POLICY:
            steps = int(steps * _OFF_POLICY_SHARE)
        return {
            "algo": "ppo" if algo == "auto" else algo,
            "steps": self.settings["steps"] or steps,
            "reward": self.settings["reward"] or default_reward(self.network),
            "action_mode": self._action_mode(algo, kind, mode),
            "network": kind,
        }

    def _environment(self) -> dict[str, float]:
        reads_reports = self.settings["observations"] == "reports"
        return {
            "horizon_s": _EPISODE_PERIODS * self.options.task.period_s,
            "observe_loads": self.settings["vary_loads"] and not reads_reports,
            "report_memory": _REPORT_MEMORY if reads_reports else 0,
        }

    def _sub_environments(self) -> int:
        rows = _CENTRAL_ENVIRONMENTS if self.settings["network"] == "mlp" else _CELL_ROWS
        count = (32 if self.algo in OFF_POLICY else rows) // self.rows_per_step
        periods = self.memory_s / self.options.task.period_s
        if FLOW_TIMES_PER_EPISODE * periods > _EPISODE_PERIODS:
            # They share the steps, and each must live to see what its actions did.
            count = min(count, max(int(self.steps / periods / 2), _FEWEST_ENVIRONMENTS))
        return max(count // self.group_size, 1) * self.group_size

    def _discount(self) -> float:
        """A decision matters for as long as the flows that it serves stay, or may stay."""
        network = self.network
        lasts_s = 6 * float(np.max(network.flow_size_mbit / network.clear_rate_mbps))
        if self.pays_for_violations:
            limits_s = usual_limit_s(network)
            lasts_s = float(np.max(limits_s, where=limits_s < np.inf, initial=lasts_s))
        return float(np.clip(np.exp(-self.options.task.period_s / lasts_s), 0.5, 0.98))

    def warn_of_unseen_limits(self) -> None:
        """At a short period, a few steps or a short episode end before any flow can be late."""
        period_s, limits_s = self.options.task.period_s, usual_limit_s(self.network)
        limit_s = np.max(limits_s, where=limits_s < np.inf, initial=0)
        periods = max(self.steps / self.sub_environments, _EPISODE_PERIODS / FLOW_TIMES_PER_EPISODE)
        reached_s = min(periods * period_s, self.options.traffic.horizon_s)
        if self.pays_for_violations and reached_s <= limit_s:
            warnings.warn(
                f"no training episode gets past {reached_s:.3g} s, so no flow passes a delay limit "
                f"of {limit_s:g} s. Give it more steps, a longer period or a longer horizon_s.",
                ResultWarning,
                stacklevel=2,
            )


class PeriodicToolkit(Toolkit[Periodic]):
    """A subclass describes what is shared out by its task's `Resources`."""

    # The settings that a call takes from its agents, who must then agree on them.
    agreed: ClassVar[tuple[str, ...]]
    # Those that it takes only where they do.
    taken_if_common: ClassVar[tuple[str, ...]]
    best_static_type: ClassVar[type[BestFixed]]
    gap_type = ControlGap
    trainer_path = "policies.periodic.trainer:PeriodicTrainer"

    def is_quick(self, candidate: Candidate) -> bool:
        policy, network, options = candidate
        task, resources = options.task, options.task.resources(network)
        if isinstance(policy, Fixed):
            known = None if isinstance(policy, BestFixed) else policy.decision(resources)
            spaces = spaces_of(network, resources.groups(known))
            return sum(space.size for space in spaces) <= _QUICK_STATIC_STATES
        states = exact.joint_space(resources).size
        if task.action_delay or states > _QUICK_STATES:
            return False
        is_small = states * exact.work_per_start(resources, task.period_s) <= _QUICK_WORK
        return is_small and reads_only_counts(policy, network, task)

    def check_method(self, candidate: Candidate, method: str) -> None:
        policy, network, options = candidate
        task, resources = options.task, options.task.resources(network)
        check_choice(f"method for the {task.name} task:", method, ("auto", "exact", "simulation"))
        if not reads_only_counts(policy, network, task):
            raise MethodError(
                f'the method "exact" does not apply to policy "{policy.name}", which depends on '
                'more than the flow counts. Use the method "simulation" instead.'
            )
        if isinstance(policy, Fixed):
            exact.static_spaces(resources, resources.own_decision())
        elif task.action_delay:
            raise MethodError(
                'the method "exact" needs an action_delay of 0, unless the ratios never change. '
                'Use the method "simulation" instead.'
            )
        else:
            exact.check_solvable(resources, task.period_s, 'the method "simulation"')

    def solve(self, candidate: Candidate, method: str, seed: int) -> Occupancy:
        policy, network, options = candidate
        task, resources = options.task, options.task.resources(network)
        if isinstance(policy, Fixed):
            return exact.solve_static(resources, policy.decision(resources))

        def rule(flows: IntArray) -> Decision:
            halves = np.hsplit(decisions(policy, network, task, flows), 2)
            return resources.decision_type(*map(np.ascontiguousarray, halves))

        check_steady(policy, network, task)
        return exact.solve_periodic(resources, task.period_s, rule)

    def gap(
        self, network: Network, task: Periodic, candidates: Sequence[Candidate]
    ) -> ControlGap | None:
        """A controller whose actions are late cannot reach the optimum, so it has no gap.

        Nor is the optimum a bound where a scheduler reads sizes, or a controller limits admission.
        """
        are_markovian = (candidate.task.is_markovian(network).all() for candidate in candidates)
        if not (task.is_markovian(network).all() and all(are_markovian)):
            return None
        resources = task.resources(network)
        try:
            is_quick = exact.round_work(resources, task.period_s) <= _QUICK_ROUND_WORK
        except MethodError:
            return None
        is_small = exact.joint_space(resources).size <= _QUICK_STATES
        is_quick = is_quick and is_small and exact.can_enumerate(resources)
        is_asked_for = any(type(candidate.policy) is self.optimal_type for candidate in candidates)
        if task.action_delay or not (is_quick or is_asked_for):
            return None
        optimum = periodic_optimum(resources, task.period_s)
        best_static = self.best_static_type(reward="cost")
        static = exact.solve_static(resources, best_static.decision(resources))
        static_cost = float(kpi_samples(network, static).isolation_cost[0])
        return ControlGap(static_cost, optimum.cost, optimum.lower_bound)

    def shared_keywords(self, trained: Sequence[Keywords], stated: Keywords) -> dict[str, object]:
        shared = {}
        for name in (*self.agreed, *self.taken_if_common):
            values = [keywords[name] for keywords in trained if name in keywords]
            if values and values.count(values[0]) == len(values):
                shared[name] = values[0]
            elif values and name in self.agreed and name not in stated:
                flag = "--" + name.removesuffix("_s").replace("_", "-")
                raise InputError(f"The controllers were trained with different {name}. Set {flag}.")
        return shared

    def unused(self, candidates: Sequence[Candidate], stated: Keywords) -> list[str]:
        notes = super().unused(candidates, stated)
        observed = [_observed(candidate.policy) for candidate in candidates]
        if stated.get("observations", observed[0]) not in observed:
            raise InputError(
                f'observations is "{stated["observations"]}", but every policy reads '
                f"{observed[0]}. A baseline or a trained agent keeps its own."
            )
        options = candidates[0].options
        assert isinstance(options, PeriodicOptions)
        return notes + [
            f"{name} has no effect, since no policy reads reports."
            for name in options.report_settings
            if stated.get(name) and name in self.keywords and "reports" not in observed
        ]

    def unused_in_actions(self, candidates: Sequence[Candidate], stated: Keywords) -> list[str]:
        is_tuned = any(isinstance(candidate.policy, BestFixed) for candidate in candidates)
        message = 'max_violations has no effect, since only "best-static" is tuned for it.'
        return [message] if "max_violations" in stated and not is_tuned else []


def late_words(what: str, periods: int) -> list[str]:
    return [f"{what} {periods} {'period' if periods == 1 else 'periods'} late"] if periods else []


def _observed(policy: Policy) -> object:
    if isinstance(policy, LearnedPolicy):
        return policy.acting_keywords()["observations"]
    return "counts" if policy.reads_only_counts else "reports"


class PeriodicRecorder(Recorder[PeriodicEngine]):
    share_label: str

    def __init__(self, engine: PeriodicEngine) -> None:
        super().__init__(engine)
        # The system gives such an array memory only as it fills.
        self._log = np.zeros(2 * MAX_RECORDED_BYTES // _BYTES_PER_FLOW, LOG_ENTRY)
        simulator = self._engine.simulator
        simulator.periods = simulator.periods._replace(log=self._log)
        self._periods: list[dict[str, FloatArray]] = []
        self._ends_s = [0.0]

    def note_step(self, before: IntArray) -> None:
        if self._log[0].number >= (most := len(self._log)):
            raise InputError(f"the episode has over {most:,} events, the limit. Shorten it.")
        extras = self._engine.extras_of(0)
        self._periods.append({key: figure for key, figure in extras.items() if figure.ndim})
        self._ends_s.append(self._ends_s[-1] + float(self._engine.buffers.dt_s[0]))

    def _by_period(self, key: str) -> FloatArray:
        return np.array([period[key] for period in self._periods])

    @abstractmethod
    def _shares(self, figures: dict[str, FloatArray]) -> FloatArray:
        """Each slice's share of the whole network's spectrum in each period, for the plot."""

    def write(self, folder: Path, picture: Path | None, title: str) -> None:
        """Also periods.csv, with a row per period and slice."""
        for time_s, size_mbit, index, number in self._log[1 : self._log[0].number + 1].tolist():
            if size_mbit:
                self.arrived(time_s, index, number, abs(size_mbit), size_mbit < 0)
            else:
                self.ended(time_s, index, number)
        super().write(folder, picture, title)
        figures = {key: self._by_period(key) for key in self._periods[0]}
        stacked, slices = np.dstack(list(figures.values())), self._network.scenario.slices
        columns = [
            key if figure.ndim == 2 else f"{key}_{column + 1}"
            for key, figure in figures.items()
            for column in range(np.atleast_3d(figure).shape[2])
        ]
        rows = (
            (end_s, slice_.name, *values, FORMAT_VERSION)
            for end_s, by_slice in zip(self._ends_s[1:], stacked, strict=True)
            for slice_, values in zip(slices, by_slice.tolist(), strict=True)
        )
        write_csv(folder / "periods.csv", ["time_s", "slice", *columns, "format_version"], rows)
        if picture:
            self._plot(picture, title, figures)

    def _plot(self, path: Path, title: str, figures: dict[str, FloatArray]) -> None:
        """Each provider's load, share of the spectrum and violations, over all cells.

        A violation counts when its flow arrived, so that it is a true share.
        """
        # Imported here, because matplotlib takes a second to load.
        from ranslice_gym.rendering.plots import drawing, legend_below, provider_colours

        network, ends_s = self._network, np.array(self._ends_s[1:])
        flows = self.outcomes(self._ends_s[-1])
        colours = provider_colours(network.scenario)
        providers = [p.name for p in network.scenario.providers if p.name in colours]
        providers = providers[:_MOST_PROVIDERS]
        members = np.array([[s.provider] for s in network.scenario.slices]) == providers
        starts = np.arange(0, len(ends_s), -(-len(ends_s) // _MOST_POINTS))
        edges_s, periods = np.append(0, ends_s)[[*starts, -1]], np.diff(starts, append=len(ends_s))
        offered_mbit = np.add.reduceat(figures["offered_mbit"] @ members, starts)
        shares = 100 * np.add.reduceat(self._shares(figures) @ members, starts) / periods[:, None]
        counts = np.zeros((2, len(starts), network.num_slices))
        bins = np.searchsorted(edges_s[1:-1], flows[:, 0], "right"), flows[:, 1].astype(int)
        np.add.at(counts[0], bins, 1)
        np.add.at(counts[1], bins, flows[:, 2] + flows[:, 3])
        violations = 100 * (counts[1] @ members) / (counts[0] @ members).clip(1)
        with drawing(path, size=(9, 7)) as figure:
            load, held, missed = figure.subplots(3, sharex=True)
            handles, tops = [], shares.cumsum(axis=1)
            for index, colour in enumerate(map(colours.get, providers)):
                line = {"color": colour, "linewidth": 1.5, "baseline": None}
                load.stairs(offered_mbit[:, index] / np.diff(edges_s), edges_s, **line)
                missed.stairs(violations[:, index], edges_s, **line)
                top, below = tops[:, index], tops[:, index] - shares[:, index]
                band = held.stairs(top, edges_s, baseline=below, fill=True, color=colour)
                handles.append(band)
            load.set(ylabel="offered load (Mbit/s)", ylim=(0, None), title=title)
            held.set(ylabel=self.share_label, ylim=(0, 100))
            missed.set(ylabel="late or blocked flows (%)", ylim=(0, None))
            missed.set(xlabel="time (s)", xlim=(0, ends_s[-1]))
            legend_below(figure, handles, providers)
