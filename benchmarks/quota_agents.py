"""Usage: python -m benchmarks.quota_agents MODE ARGUMENT...

`city AGENT...` scores agents on city-services, beside best-static and back-off.
`measured FILE AGENT...` does so under the load of a file like El Born's, on the days that the
agents did not train on. The rules are tuned on those days themselves, which favours them.
`train FILE SEED FOLDER` trains such an agent.
`unseen SCENARIO... -- AGENT...` scores generalists on seven networks and up to three imports.
There back-off has one setting for all, tuned on these very networks with other traffic.
"""

import sys
from dataclasses import replace

import numpy as np

import analytic
import policies
from analytic.queueing.measurements import usual_limit_s
from benchmarks.unseen_networks import unseen_networks
from policies.periodic.baselines import Rule
from policies.periodic.tuning import Simulated, Tuning
from policies.quota.back_off import BackOff, Capping, Thresholds, descended
from policies.quota.baselines import BestStatic, best_quotas
from ranslice_gym import MeasuredLoad, QuotaTask

TRAINING_DAYS, SCORED_DAYS, PEAK_UTILISATION = "1,2,4", "3,5", 0.45
_EFFORT, _SEED = 2, 1
# `spare_s` and `protected_s` are shares of a network's longest limit, so that one setting can fit.
_SETTINGS = {
    "at_risk": [0.0, 0.2, 0.4, 0.55, 0.7],
    "spare_s": [0.15, 0.3, 0.6, 0.8],
    "heard": [0.004, 0.01, 0.025, 0.05, 0.1],
    "hopeless": [2.5, 4.0, 10.0],
    "protected_s": [0.99, 1.0],
    "cap": [0, 10],
}


def described(score: policies.Score) -> str:
    share, change = score.sla_violations, score.sla_violations_over_first
    return (
        f"{score.policy}: {share.value:.3%} ±{100 * share.half_width:.3f}, against the first "
        f"{100 * change.value:+.3f} ±{100 * change.half_width:.3f} points"
    )


def city(agents: list[str], flows: int, **traffic: object) -> None:
    options = QuotaTask.parse(traffic)
    rules = BackOff(options, _EFFORT), BestStatic(options, "sla", _EFFORT)
    chosen = {"task": "quota", "flows": flows, "seed": _SEED, "jobs": 1} | traffic
    for score in policies.evaluate("city-services", [*rules, *agents], **chosen):
        delays = ", ".join(f"{tenant.delay_s:.3g}" for tenant in score.tenants.values())
        print(f"{described(score)}; delays {delays} s", flush=True)


def load(path: str, days: str) -> MeasuredLoad:
    return MeasuredLoad(path, peak_utilisation=PEAK_UTILISATION, days=days)


class OneSetting(Rule):
    name, home_task, reads_only_counts = "back-off, one setting", "quota", False

    def __init__(self, scenario: analytic.Scenario, thresholds: Thresholds) -> None:
        resources = QuotaTask().resources(analytic.Network(scenario))
        tuning = Tuning.of(resources, QuotaTask.parse({"reward": "sla"}), 0.4)
        self._resources, self._base, self.thresholds = resources, best_quotas(tuning), thresholds
        self._judge = Simulated(tuning, task=QuotaTask())

    def decide(self, resources: object, snapshot: policies.Snapshot) -> object:
        shares, longest_s = self.thresholds, usual_limit_s(snapshot.network).max()
        times_s = {name: getattr(shares, name) * longest_s for name in ("spare_s", "protected_s")}
        return Capping(self._resources, self._base, replace(shares, **times_s)).quotas(snapshot)

    def cost(self, thresholds: Thresholds) -> float:
        self.thresholds = thresholds
        return self._judge.of_rule(lambda snapshot: self.decide(None, snapshot).actions())


def tuned_for_all(scenarios: list[analytic.Scenario]) -> list[OneSetting]:
    """For the geometric mean of the violations, one threshold at a time."""
    start = Thresholds(at_risk=0.4, heard=0.025, spare_s=0.3, protected_s=0.99)
    rules = [OneSetting(scenario, start) for scenario in scenarios]

    def cost(thresholds: Thresholds) -> float:
        return np.mean([np.log(rule.cost(thresholds) + 1e-3) for rule in rules])

    best = descended(start, _SETTINGS, cost)
    print(best, flush=True)
    for rule in rules:
        rule.thresholds = best
    return rules


def unseen(imports: list[str], agents: list[str]) -> None:
    scenarios, ratios = unseen_networks(imports), []
    for scenario, rule in zip(scenarios, tuned_for_all(scenarios), strict=True):
        rates = [provider.arrival_rate for provider in scenario.providers]
        flows = int(min(15_000 * sum(rates) / min(rates), 1_200_000))
        chosen = {"task": "quota", "flows": flows, "seed": _SEED, "jobs": 1}
        scores = policies.evaluate(scenario, [rule, "static", *agents], **chosen)
        print(f"{scenario.name}: {len(scenario.cells)} cells, {len(rates)} slices, {flows:,} flows")
        print(*(f"  {described(score)}" for score in scores), sep="\n", flush=True)
        ratios.append([s.sla_violations.value / scores[0].sla_violations.value for s in scores])
    print("The median over back-off's:", np.median(ratios, axis=0).round(2))


if __name__ == "__main__":
    mode, *given = sys.argv[1:]
    if mode == "city":
        city(given, 3_000_000)
    elif mode == "measured":
        city(given[1:], 5_000_000, measured_load=load(given[0], SCORED_DAYS))
    elif mode == "train":
        chosen = {"measured_load": load(given[0], TRAINING_DAYS), "seed": int(given[1])}
        policies.train("city-services", task="quota", out=given[2], report=False, **chosen)
    else:
        unseen(given[: given.index("--")], given[given.index("--") + 1 :])
