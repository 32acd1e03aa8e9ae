"""A periodic task, as scoring, training and recording see it."""

from abc import abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import InputError, MethodError, check_choice
from analytic.core.files import write_csv
from analytic.network.network import Network
from analytic.periodic import exact as periodic
from analytic.periodic.optimum import can_enumerate, round_work
from analytic.queueing.kpis import kpi_samples
from analytic.queueing.occupancy import Occupancy
from analytic.queueing.state_space import spaces_of
from policies.adapters.claims import check_steady, decisions, reads_only_counts
from policies.agents.learned import LearnedPolicy
from policies.periodic.baselines import BestFixed, Fixed, Rule, periodic_optimum
from policies.policy import Policy
from policies.toolkit.base import (
    FORMAT_VERSION,
    MAX_RECORDED_BYTES,
    Candidate,
    Keywords,
    Recorder,
    Toolkit,
)
from policies.toolkit.gaps import ControlGap
from ranslice_gym.periodic.dynamics import LOG_ENTRY
from ranslice_gym.sim.engine import Engine
from ranslice_gym.sim.options import Options

# Each takes a second or two.
_QUICK_STATES, _QUICK_WORK, _QUICK_ROUND_WORK, _QUICK_STATIC_STATES = 3_000, 3e9, 1e9, 200_000


def is_quick(candidate: Candidate) -> bool:
    policy, network, options = candidate
    task, resources = options.task, options.task.resources(network)
    if isinstance(policy, Fixed):
        known = None if isinstance(policy, BestFixed) else policy.decision(resources)
        spaces = spaces_of(network, resources.groups(known))
        return sum(space.size for space in spaces) <= _QUICK_STATIC_STATES
    states = periodic.joint_space(resources).size
    if task.action_delay or states > _QUICK_STATES:
        return False
    is_small = states * periodic.work_per_start(resources, task.period_s) <= _QUICK_WORK
    return is_small and reads_only_counts(policy, network, task)


def check_method(candidate: Candidate, method: str) -> None:
    policy, network, options = candidate
    task, resources = options.task, options.task.resources(network)
    check_choice(f"method for the {task.name} task:", method, ("auto", "exact", "simulation"))
    if not reads_only_counts(policy, network, task):
        raise MethodError(
            f'the method "exact" does not apply to policy "{policy.name}", which depends on more '
            'than the flow counts. Use the method "simulation" instead.'
        )
    if isinstance(policy, Fixed):
        periodic.static_spaces(resources, resources.own_decision())
    elif task.action_delay:
        raise MethodError(
            'the method "exact" needs an action_delay of 0, unless the ratios never change. Use '
            'the method "simulation" instead.'
        )
    else:
        periodic.check_solvable(resources, task.period_s, 'the method "simulation"')


def solve(candidate: Candidate, method: str, seed: int) -> Occupancy:
    policy, network, options = candidate
    task, resources = options.task, options.task.resources(network)
    if isinstance(policy, Fixed):
        return periodic.solve_static(resources, policy.decision(resources))

    def rule(flows: IntArray) -> Any:
        halves = np.hsplit(decisions(policy, network, task, flows), 2)
        return resources.decision_type(*map(np.ascontiguousarray, halves))

    check_steady(policy, network, task)
    return periodic.solve_periodic(resources, task.period_s, rule)


def gap(
    network: Network, task: Any, best_static: BestFixed, is_asked_for: bool
) -> ControlGap | None:
    """A controller whose actions are late cannot reach the optimum, so it has no gap."""
    resources = task.resources(network)
    try:
        is_quick = round_work(resources, task.period_s) <= _QUICK_ROUND_WORK
    except MethodError:
        return None
    is_quick &= periodic.joint_space(resources).size <= _QUICK_STATES and can_enumerate(resources)
    if task.action_delay or not (is_quick or is_asked_for):
        return None
    optimum = periodic_optimum(resources, task.period_s)
    static = periodic.solve_static(resources, best_static.decision(resources))
    static_cost = float(kpi_samples(network, static).isolation_cost[0])
    return ControlGap(static_cost, optimum.cost, optimum.lower_bound)


class PeriodicToolkit(Toolkit):
    """`agreed` are the settings that a call takes from its agents, who must then agree on them."""

    agreed: ClassVar[tuple[str, ...]]
    best_static_type: ClassVar[type[BestFixed]]
    gap_type, compares_with_first = ControlGap, True
    is_quick = staticmethod(is_quick)
    check_method = staticmethod(check_method)
    solve = staticmethod(solve)

    def gap(self, network: Network, task: Any, candidates: Sequence[Candidate]) -> Any:
        is_asked_for = any(type(own.policy) is self.optimal_type for own in candidates)
        return gap(network, task, self.best_static_type(reward="cost"), is_asked_for)

    def shared_keywords(self, trained: Sequence[Keywords], stated: Keywords) -> dict[str, Any]:
        shared = common_values(trained, self.agreed)
        for name in self.agreed:
            if name not in (*shared, *stated) and any(name in own for own in trained):
                flag = "--" + name.removesuffix("_s").replace("_", "-")
                raise InputError(f"The controllers were trained with different {name}. Set {flag}.")
        return shared

    def adapted(self, policy: Policy, network: Network, options: Options, reward: Any) -> Policy:
        options.task.resources(network)
        if isinstance(policy, Rule):
            policy = policy.tuned_for(options, reward)
        return policy.for_task(network, options.task)

    def unused(self, candidates: Sequence[Candidate], stated: Keywords) -> list[str]:
        policies = [own.policy for own in candidates]
        if "reward" in stated and not any(isinstance(own, BestFixed) for own in policies):
            raise InputError(
                'reward and max_violations say what "best-static" is tuned for, so each needs that '
                "policy."
            )
        observed = [_observed(policy) for policy in policies]
        if stated.get("observations", observed[0]) not in observed:
            raise InputError(
                f'observations is "{stated["observations"]}", but every policy reads '
                f"{observed[0]}. A baseline or a trained agent keeps its own."
            )
        options: Any = candidates[0].options
        return [
            f"{name} has no effect, since no policy reads reports."
            for name in options.report_settings
            if stated.get(name) and name in self.keywords and "reports" not in observed
        ]

    def unused_in_actions(self, candidates: Sequence[Candidate], stated: Keywords) -> list[str]:
        is_tuned = any(isinstance(own.policy, BestFixed) for own in candidates)
        message = 'max_violations has no effect, since only "best-static" is tuned for it.'
        return [message] * ("max_violations" in stated and not is_tuned)

    def trainer(self, config: Any) -> Any:
        from policies.periodic.trainer import PeriodicTrainer

        return PeriodicTrainer(config)


def common_values(trained: Sequence[Keywords], names: Sequence[str]) -> dict[str, Any]:
    """Those of these settings that all agents who have them share."""
    found = {name: [own[name] for own in trained if name in own] for name in names}
    return {name: own[0] for name, own in found.items() if own and own.count(own[0]) == len(own)}


def late_words(what: str, periods: int) -> list[str]:
    return [f"{what} {periods} period{'s' * (periods > 1)} late"] * bool(periods)


def _observed(policy: Policy) -> str:
    if isinstance(policy, LearnedPolicy):
        return policy.acting_keywords()["observations"]
    return "counts" if policy.reads_only_counts else "reports"


# A flow's record takes about this much, and a period's log two entries for each.
_BYTES_PER_FLOW = 400


class PeriodicRecorder(Recorder):
    has_plot = True
    share_label: str

    def __init__(self, engine: Engine) -> None:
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
        self._periods.append({key: own for key, own in extras.items() if own.ndim})
        self._ends_s.append(self._ends_s[-1] + float(self._engine.buffers.dt_s[0]))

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
        figures = {key: np.array([own[key] for own in self._periods]) for key in self._periods[0]}
        table, slices = np.dstack(list(figures.values())), self._network.scenario.slices
        columns = [
            key if own.ndim == 2 else f"{key}_{column + 1}"
            for key, own in figures.items()
            for column in range(np.atleast_3d(own).shape[2])
        ]
        rows = (
            (end_s, slice_.name, *values, FORMAT_VERSION)
            for end_s, by_slice in zip(self._ends_s[1:], table, strict=True)
            for slice_, values in zip(slices, by_slice.tolist(), strict=True)
        )
        write_csv(folder / "periods.csv", ["time_s", "slice", *columns, "format_version"], rows)
        if picture:
            # Imported here, because matplotlib takes a second to load.
            from policies.periodic.period_plot import plot_periods

            flows = self.outcomes(self._ends_s[-1])
            ends_s, shown = (
                np.array(self._ends_s[1:]),
                (figures["offered_mbit"], self._shares(figures)),
            )
            plot_periods(picture, title, self._network, ends_s, *shown, self.share_label, flows)
