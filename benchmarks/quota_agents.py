"""Usage: python -m benchmarks.quota_agents MODE ARGUMENT...

`city AGENT...` scores agents on city-services, beside best-static and back-off.
`measured FILE AGENT...` does so under the load of a file like El Born's, on the days that the
agents did not train on. The rules are tuned on those days themselves, which favours them.
`train FILE SEED FOLDER` trains such an agent.

The other modes have srsRAN's scheduler, and its reports a period late.
`srsran AGENT...` is `city` under those.
`unseen SCENARIO... -- POLICY...` scores beside static on seven networks and up to three imports.
`unseen-slow` takes the same arguments, and decides every second.
`overload` takes them too, and gives the most that any tenant loses against static, by load.
"""

import sys
from itertools import product

import numpy as np

import analytic
import policies
from benchmarks.unseen_networks import unseen_networks
from policies.quota.back_off import BackOff
from policies.quota.baselines import BestStatic
from ranslice_gym import MeasuredLoad, QuotaTask

TRAINING_DAYS, SCORED_DAYS, PEAK_UTILISATION = "1,2,4", "3,5", 0.45
_EFFORT, _SEED = 2, 1
_SRSRAN = {"observed_reports": "srsran", "report_delay": 1}
_LOAD_FACTORS = 0.5, 1.25, 1.5, 2, 2.5


def described(score: policies.Score) -> str:
    share, change = score.sla_violations, score.sla_violations_over_first
    return (
        f"{score.policy}: {share.value:.3%} ±{100 * share.half_width:.3f}, against the first "
        f"{100 * change.value:+.3f} ±{100 * change.half_width:.3f} points"
    )


def city(
    agents: list[str], flows: int, scenario: object = "city-services", **traffic: object
) -> None:
    options = QuotaTask.parse(traffic)
    rules = BackOff(options, _EFFORT), BestStatic(options, "sla", _EFFORT)
    chosen = {"task": "quota", "flows": flows, "seed": _SEED, "jobs": 1} | traffic
    for score in policies.evaluate(scenario, [*rules, *agents], **chosen):
        delays = ", ".join(f"{tenant.delay_s:.3g}" for tenant in score.tenants.values())
        print(f"{described(score)}; delays {delays} s", flush=True)


def load(path: str, days: str) -> MeasuredLoad:
    return MeasuredLoad(path, peak_utilisation=PEAK_UTILISATION, days=days)


def srsran(agents: list[str]) -> None:
    scenario = analytic.load_scenario("city-services", gnb="srsran")
    city(agents, 3_000_000, scenario, **_SRSRAN)


def scored(
    scenario: analytic.Scenario, names: list[str], rarest_flows: int, **options: object
) -> list[policies.Score]:
    rates = [provider.arrival_rate for provider in scenario.providers]
    flows = int(min(rarest_flows * sum(rates) / min(rates), 80 * rarest_flows))
    print(f"{scenario.name}: {len(scenario.cells)} cells, {len(rates)} slices, {flows:,} flows")
    chosen = {"task": "quota", "flows": flows, "seed": _SEED, "jobs": 1} | _SRSRAN | options
    return policies.evaluate(scenario, ["static", *names], **chosen)


def unseen(scenarios: list[analytic.Scenario], names: list[str], period_s: float) -> None:
    ratios = []
    for scenario in scenarios:
        scores = scored(scenario, names, 15_000, period_s=period_s)
        print(*(f"  {described(score)}" for score in scores), sep="\n", flush=True)
        ratios.append([s.sla_violations.value / scores[0].sla_violations.value for s in scores])
    print("The median over static's:", np.median(ratios, axis=0).round(2))


def overload(scenarios: list[analytic.Scenario], names: list[str]) -> None:
    def shares(score: policies.Score) -> np.ndarray:
        return np.array([[own.blocking, own.violations] for own in score.tenants.values()])

    excesses = []
    for scenario, factor in product(scenarios, _LOAD_FACTORS):
        loads = {provider.name: factor * provider.arrival_rate for provider in scenario.providers}
        static, *others = scored(analytic.load_scenario(scenario, loads=loads), names, 3_000)
        excesses.append([100 * (shares(score) - shares(static)).max(axis=0) for score in others])
        print(f"  x {factor}:", np.round(excesses[-1], 1).tolist(), flush=True)
    print("The most points of blocking and of violations:", np.max(excesses, axis=0).round(1))


if __name__ == "__main__":
    mode, *given = sys.argv[1:]
    if mode == "city":
        city(given, 3_000_000)
    elif mode == "srsran":
        srsran(given)
    elif mode == "measured":
        city(given[1:], 5_000_000, measured_load=load(given[0], SCORED_DAYS))
    elif mode == "train":
        chosen = {"measured_load": load(given[0], TRAINING_DAYS), "seed": int(given[1])}
        policies.train("city-services", task="quota", out=given[2], report=False, **chosen)
    else:
        imports, names = given[: given.index("--")], given[given.index("--") + 1 :]
        networks = [analytic.load_scenario(own, gnb="srsran") for own in unseen_networks(imports)]
        if mode == "overload":
            overload(networks, names)
        else:
            unseen(networks, names, {"unseen": 0.1, "unseen-slow": 1.0}[mode])
