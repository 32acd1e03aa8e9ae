"""A rule across cells: beside a slice that is about to miss its SLA, the patient ones back off."""

import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from analytic import Network, ResultWarning
from analytic.core.arrays import BoolArray, FloatArray
from analytic.queueing.measurements import has_sla, usual_limit_s
from analytic.quota.carriers import Quotas, grid
from analytic.quota.resources import SharedCarriers
from policies.periodic.baselines import Rule, default_reward
from policies.periodic.tuning import Simulated, Tuning, kept
from policies.quota.baselines import best_quotas, require_report
from policies.toolkit.base import Aim
from ranslice_gym.periodic.task import PeriodicTask
from ranslice_gym.quota.task import ACTION_SETTINGS
from ranslice_gym.sim.options import Options
from ranslice_gym.sim.snapshot import Snapshot


@dataclass(frozen=True)
class Thresholds:
    """A slice's *urgency* is the delay that its reports predict, over its limit.

    Attributes:
        at_risk: From this urgency on, a slice asks for help.
        hopeless: From this one on, it no longer does.
        protected_s: Nor does a slice with a longer limit than this.
        heard: It asks the neighbours whose power over the serving cell's is above this, per user.
        spare_s: Their slices that have more time to spare than this back off.
        cap: Their maximum ratio meanwhile, in percent.
    """

    at_risk: float = 0.7
    hopeless: float = 4.0
    protected_s: float = np.inf
    heard: float = 0.05
    spare_s: float = 0.0
    cap: float = 0.0


class BackOff(Rule[SharedCarriers]):
    """It keeps the ratios of "best-static", but for those caps. It is tuned as `BestFixed` is."""

    name, home_task, reads_only_counts = "back-off", "quota", False

    def __init__(self, options: Options | None = None, effort: float = 1) -> None:
        self.options, self._effort = options, effort
        self._last: tuple[SharedCarriers, PeriodicTask, Capping] | None = None

    def tuned_for(self, options: Options, reward: Aim | None) -> Rule:
        return self if self.options else BackOff(options, self._effort)

    def check(self, network: Network, task: PeriodicTask) -> None:
        self._require_reports(task)
        if not has_sla(network):
            message = f'{network.scenario.name} has no SLA, so "back-off" is "best-static".'
            warnings.warn(message, ResultWarning, stacklevel=2)

    def _require_reports(self, task: PeriodicTask) -> None:
        if not {"served_mbit", "backlogged_users"} <= set(task.exposed):
            require_report(self, task, "user_throughput_mbps")

    def decide(self, resources: SharedCarriers, snapshot: Snapshot) -> Quotas:
        task = snapshot.task
        if self._last is None or self._last[:2] != (resources, task):
            self._require_reports(task)
            options = self.options or task.parse(vars(task))
            reward = default_reward(resources.network)
            tuning = Tuning.of(resources, options.changed(reward=reward), self._effort)
            self._last = resources, task, _tuned(tuning, replace(task, **ACTION_SETTINGS))
        return self._last[2].quotas(snapshot)


class Capping:
    """The rule at given thresholds. Where a report is not exposed, it does without."""

    def __init__(self, resources: SharedCarriers, base: Quotas, thresholds: Thresholds) -> None:
        self.base, self.thresholds, self._resources = base, thresholds, resources
        self._limit_s = usual_limit_s(resources.network)

    def quotas(self, snapshot: Snapshot) -> Quotas:
        reports, limit_s, when = snapshot.reports, self._limit_s, self.thresholds
        delay_s = self._predicted_delay_s(reports, snapshot.task.period_s)
        # A flow that must end within a period is over before anyone can help it.
        can_be_helped = (snapshot.task.period_s < limit_s) & (limit_s <= when.protected_s)
        urgency = delay_s / limit_s
        is_at_risk = can_be_helped & (when.at_risk < urgency) & (urgency < when.hopeless)
        backs_off = self._is_asked(reports, is_at_risk) & (limit_s - delay_s > when.spare_s)
        backs_off &= ~is_at_risk
        capped = (np.where(backs_off, np.minimum(ratios, when.cap), ratios) for ratios in self.base)
        return Quotas(*capped)

    def _predicted_delay_s(self, reports: dict[str, FloatArray], period_s: float) -> FloatArray:
        """Of a flow of the usual size, or of the oldest one, at the last period's throughput."""
        if (throughput_mbps := reports.get("user_throughput_mbps")) is None:
            users = reports["backlogged_users"]
            throughput_mbps = (users > 0) * reports["served_mbit"] / period_s / users.clip(1)
        left_mbit = self._resources.network.flow_size_mbit * (throughput_mbps > 0)
        age_s: FloatArray | float = 0.0
        if "buffered_mbit" in reports and "oldest_delay_s" in reports:
            users = np.maximum(np.rint(reports.get("active_users", 1)), 1)
            left_mbit, age_s = reports["buffered_mbit"] / users, reports["oldest_delay_s"]
            # The trickle of a paused slice says nothing of its pace once it resumes.
            paused = self._resources.cells.claims["paused"]
            throughput_mbps = throughput_mbps * (reports.get("prb_utilisation", 1) > 1.01 * paused)
        # A slice that got nothing, such as one that backed off, is judged by its age alone.
        return age_s + left_mbit / np.where(throughput_mbps > 0, throughput_mbps, np.inf)

    def _is_asked(self, reports: dict[str, FloatArray], is_at_risk: BoolArray) -> BoolArray:
        """By slice: whether a slice at risk hears its cell."""
        cells = self._resources.cells
        states, slices = np.nonzero(is_at_risk)
        listed = cells.reported[slices]
        power = listed["mean"]
        if "neighbour_power" in reports:
            power = reports["neighbour_power"][states, slices]
            if "active_users" in reports:
                power = power / np.maximum(reports["active_users"][states, slices, None], 1)
        rows, columns = np.nonzero(power > self.thresholds.heard)
        is_asked = np.zeros((len(is_at_risk), len(cells.cells)), bool)
        is_asked[states[rows], listed["cell"][rows, columns]] = True
        return is_asked[:, cells.claims["cell"]]


def _tuned(tuning: Tuning[SharedCarriers], task: PeriodicTask) -> Capping:
    return Capping(tuning.resources, best_quotas(tuning), _best_thresholds(tuning, task))


@kept(Thresholds)
def _best_thresholds(tuning: Tuning[SharedCarriers], task: PeriodicTask) -> Thresholds:
    """Change one at a time until none gains. The best must also beat the base on other traffic."""
    resources, base = tuning.resources, best_quotas(tuning)
    never = Thresholds(at_risk=np.inf)
    choices = _choices(resources, task.period_s)
    if not (choices["protected_s"] and len(resources.cells.neighbours)):
        return never

    def cost(judge: Simulated, thresholds: Thresholds) -> float:
        rule = Capping(resources, base, thresholds)
        return judge.of_rule(lambda snapshot: rule.quotas(snapshot).actions())

    judge, shortest_s = Simulated(tuning, task=task), choices["protected_s"][0]
    best, most_trials = Thresholds(protected_s=shortest_s, spare_s=shortest_s), judge.trials_left
    known, before = {best: cost(judge, best)}, None
    while best != before:
        before = best
        for name, values in choices.items():
            for tried in [replace(best, **{name: value}) for value in values]:
                if tried not in known and len(known) < most_trials:
                    known[tried] = cost(judge, tried)
            best = min(known, key=known.__getitem__)
    return min(never, best, key=partial(cost, Simulated(tuning, stream=1, task=task)))


def _choices(resources: SharedCarriers, period_s: float) -> dict[str, list[float]]:
    limits_s = np.unique(usual_limit_s(resources.network))
    limits_s = limits_s[(period_s < limits_s) & (limits_s < np.inf)]
    # Among many limits, a few stand for the rest.
    limits_s = limits_s[:: len(limits_s) // 4 + 1]
    levels = grid(resources.rounding.step)
    caps = [levels[np.abs(levels - cap).argmin()] for cap in (0, 10, 30)]
    return {
        "at_risk": [0.0, 0.2, 0.4, 0.55, 0.7, 0.85, 1.0],
        "heard": [0.0, 0.004, 0.01, 0.025, 0.05, 0.1, 0.2],
        "spare_s": np.outer(limits_s, [0.15, 0.3, 0.6, 1]).ravel().tolist(),
        "hopeless": [1.5, 2.5, 4.0, 10.0],
        "protected_s": limits_s.tolist(),
        "cap": caps,
    }
