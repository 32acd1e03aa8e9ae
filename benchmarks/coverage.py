"""How often simulated 95% confidence intervals hold the exact value.

Usage: python -m benchmarks.coverage [SCENARIOS [SEED]]
"""

import sys
import tempfile
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed

import analytic
import policies
from analytic.network.network import saturated_rates
from benchmarks import changing_loads
from policies.event.baselines import LookupTable
from policies.experiments.benchmarking import interquartile_mean

# Offered traffic over what the slices carry while every channel is on.
LOADS = {"light": (0.05, 0.5), "moderate": (0.5, 0.95), "overload": (0.95, 3.0)}
# By the number of cells: the loads between a network that stays calm and one that stays congested.
TIPPING_LOADS = {2: (1.3, 1.7), 3: (1.1, 1.4)}
KINDS = (*LOADS, "tipping")
FIGURES = ("cost", "delay", "blocking", "slice delay", "slice blocking")
CHANGING_FIGURES = {
    "cost": "cost",
    "SLA violations": "violations",
    "delay": "delay_s",
    "blocking": "blocking",
    "throughput": "throughput_mbps",
    "late": "late",
    "Δ cost": "difference",
}
SLA_KINDS = ("late flows", "services", "tipping, quota task", "tipping, event task")
SLA_FIGURES = ("SLA violations", "PRB utilisation", "cost", "delay", "by slice")
_SLA_FLOWS, _TRUE_SLA_FLOWS = 15_000, 1_500_000
# A truth that is simulated takes far longer than a score, so it serves several.
_SCORES_PER_TRUTH = 5
# A bias that one slice's noise hides shows in a mean over many, most of all if each has few flows.
_PAIRS, _FEW_FLOWS = 30, 15_000
_SITES_M = ((0, 0), (346.41, 0), (173.205, 300), (519.615, 300))


class Trial(NamedTuple):
    """`held` has the share of each of `FIGURES` that its interval held.

    `error` is the cost's, in half-widths, and `errors` are those of the first two figures.
    """

    kind: str
    held: list[float]
    warned: bool
    relative_half_width: float | list[float]
    error: float
    errors: list[float]


def random_scenario(kind: str, generator: np.random.Generator) -> analytic.Scenario:
    """A tipping one has many shared channels, which carry its load only while few are on."""
    tips = kind == "tipping"
    cells = int(generator.integers(2, 4 if tips else 5))
    channels = int(generator.integers(8, 21))
    document = {
        "name": kind,
        "radio": {"noise_rise_db": 0 if tips else float(generator.choice([0, 10, 20]))},
        "cells": [
            {"name": f"c{number}", "x_m": x_m, "y_m": y_m, "power_dbm": 45}
            for number, (x_m, y_m) in enumerate(_SITES_M[:cells])
        ],
        "providers": [{"name": "sp", "arrival_rate": 1, "flow_size_mbit": 80}],
        "slices": [],
    }
    for number in range(cells):
        count = channels if tips else int(generator.integers(1, 6))
        width, offset = (5, 0) if tips else generator.choice([10, 20], 2) * [1, generator.random()]
        document["slices"].append(
            {
                "name": f"s{number}",
                "cell": f"c{number}",
                "provider": "sp",
                "mvno": "m",
                "channel_width_mhz": int(width),
                "channel_starts_mhz": (int(offset) + width * np.arange(count)).tolist(),
                "max_flows": count
                + int(generator.integers(2, 8) if tips else generator.integers(6)),
            }
        )
    capacity = saturated_rates(analytic.Network(document)).sum()
    load = generator.uniform(*(TIPPING_LOADS[cells] if tips else LOADS[kind]))
    return analytic.load_scenario(document, loads={"sp": capacity * load})


def trial(number: int, seed: int, flows: int | None = None) -> Trial:
    generator, kind = np.random.default_rng([seed, number]), KINDS[number % len(KINDS)]
    scenario = random_scenario(kind, generator)
    name = "lt" if kind == "tipping" else str(generator.choice(["lt", "max-weight"]))
    return _against_exact(kind, scenario, name, {"seed": number}, flows)


def periodic_trial(number: int, seed: int) -> Trial:
    """The two tasks take turns, from light loads to overload, with a few flows per period."""
    generator, task = np.random.default_rng([seed, number, 2]), ("control", "quota")[number % 2]
    while True:
        scenario = random_scenario(str(generator.choice(list(LOADS))), generator)
        if np.prod([slice_.max_flows + 1 for slice_ in scenario.slices]) <= 1_000:
            break
    period_s = generator.uniform(0.3, 6) / scenario.providers[0].arrival_rate
    name = str(generator.choice(["static", "max-weight"] if task == "control" else ["static"]))
    options = {"task": task, "period_s": period_s, "seed": number}
    return _against_exact(f"{task} task", scenario, name, options, None)


def many_slices_trial(number: int, seed: int) -> Trial:
    """Pairs of cells that slow each other much. Each pair has its own channels, and is solved."""
    generator = np.random.default_rng([seed, number, 3])
    channels, room = int(generator.integers(1, 4)), int(generator.integers(4, 9))
    places = {f"{pair}-{side}": (pair, side) for pair in range(_PAIRS) for side in (0, 1)}
    document = {
        "radio": {"noise_rise_db": 0},
        "cells": [
            {"name": name, "x_m": _SITES_M[side][0], "y_m": 2_000 * pair, "power_dbm": 45}
            for name, (pair, side) in places.items()
        ],
        "providers": [{"name": "sp", "arrival_rate": 1, "flow_size_mbit": 80}],
        "slices": [
            {"name": name, "cell": name, "provider": "sp", "mvno": "m", "channel_width_mhz": 10}
            | {"channel_starts_mhz": [10 * (channels * pair + n) for n in range(channels)]}
            | {"max_flows": channels + room}
            for name, (pair, _) in places.items()
        ],
    }
    load = saturated_rates(analytic.Network(document)).sum() * generator.uniform(0.4, 1.1)
    scenario = analytic.load_scenario(document, loads={"sp": load})
    return _against_exact("many slices", scenario, "lt", {"seed": number}, _FEW_FLOWS)


def _against_exact(
    kind: str, scenario: analytic.Scenario, name: str, options: dict[str, Any], flows: int | None
) -> Trial:
    options = options | {"fidelity": "averaged"}
    (exact,) = policies.evaluate(scenario, name, method="exact", **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (score,) = policies.evaluate(scenario, name, method="simulation", flows=flows, **options)
    spread = score.half_width
    held = [abs(score.isolation_cost - exact.isolation_cost) <= spread.isolation_cost]
    for parts in (
        [(exact.network, score.network, spread.network)],
        [(exact.slices[n], score.slices[n], spread.slices[n]) for n in exact.slices],
    ):
        for key in ("delay_s", "blocking"):
            values = np.array([[getattr(kpis, key) for kpis in part] for part in parts])
            held.append(np.mean(abs(values[:, 1] - values[:, 0]) <= values[:, 2]))
    width = spread.isolation_cost / exact.isolation_cost
    error = (score.isolation_cost - exact.isolation_cost) / (spread.isolation_cost or np.inf)
    delay_error = (score.network.delay_s - exact.network.delay_s) / (
        spread.network.delay_s or np.inf
    )
    return Trial(kind, held, bool(caught), width, error, [error, delay_error])


def sla_case(number: int, seed: int) -> tuple[str, analytic.Scenario, str, dict[str, Any]]:
    """The kinds take turns. On a tipping network no flow is late, so the truth can be solved."""
    generator, kind = np.random.default_rng([seed, number, 4]), SLA_KINDS[number % len(SLA_KINDS)]
    if kind == "tipping, event task":
        document = random_scenario("tipping", generator).to_mapping() | {"format_version": 3}
        document["providers"][0]["max_delay_s"] = 1e9
        return kind, analytic.load_scenario(document), "lt", {"fidelity": "averaged"}
    tips = kind == "tipping, quota task"
    sites_m = _SITES_M[: 2 if tips else generator.integers(1 + (kind == "services"), 5)]
    room = int(generator.integers(*((20, 60) if tips else (4, 20))))
    document: dict[str, Any] = {
        "format_version": 3,
        "radio": {"prbs": 106, "noise_rise_db": 0 if tips else float(generator.choice([0, 20]))},
        "cells": [
            {"name": f"c{x_m}", "x_m": x_m, "y_m": y_m, "power_dbm": 45} for x_m, y_m in sites_m
        ],
        "providers": [{"name": "files", "arrival_rate": 1, "flow_size_mbit": 20}],
        "slices": [{"name": "files", "provider": "files", "mvno": "m", "max_flows": room}],
    }
    rates = saturated_rates(analytic.Network(document))
    load = generator.uniform(*((0.95, 1.3) if tips else (0.3, 1.0))) * rates.sum()
    limit_s = 1e9 if tips else generator.uniform(3, 25) / rates.mean()
    document["providers"][0] |= {"arrival_rate": load, "max_delay_s": limit_s}
    if kind == "services":
        document["providers"][0]["arrival_rate"] /= 2
        video = {"arrival_rate": load / 2, "flow_size_mbit": 15, "max_delay_s": limit_s / 6}
        machines = {
            "arrival_rate": 7 * load,
            "flow_size_mbit": 0.05,
            "max_delay_s": 0.02,
            "devices": 3,
        }
        for priority, (name, keys) in enumerate({"video": video, "machines": machines}.items(), 1):
            document["providers"].append({"name": name, "flow_sizes": "fixed"} | keys)
            document["slices"].append(
                document["slices"][0] | {"name": name, "provider": name, "priority": priority}
            )
    options = {"task": "quota", "fidelity": "averaged" if tips else "flow"}
    return kind, analytic.load_scenario(document), "static", options


def sla_trials(number: int, seed: int, count: int = _SCORES_PER_TRUTH) -> list[Trial]:
    """Short scores, which see few violations. A tipping network's stop by themselves."""
    kind, scenario, name, options = sla_case(number, seed)
    policy, tips = LookupTable(0) if name == "lt" else name, kind.startswith("tipping")

    def figures(result: analytic.Figures) -> np.ndarray:
        parts = result.network, *result.slices.values()
        shares = [kpis.blocking if kpis.violations is None else kpis.violations for kpis in parts]
        first = [result.network.prb_utilisation, result.isolation_cost, result.network.delay_s]
        return np.array([shares[0], *first, *shares[1:]])

    how = {"method": "exact"} if tips else {"flows": _TRUE_SLA_FLOWS, "seed": 10**6}
    truth, trials = figures(policies.evaluate(scenario, policy, **options, **how)[0]), []
    for repeat in range(count):
        how = {"method": "simulation", "flows": None if tips else _SLA_FLOWS}
        with warnings.catch_warnings(record=True, action="always") as caught:
            (score,) = policies.evaluate(
                scenario, policy, seed=count * number + repeat, **options, **how
            )
        spreads = figures(score.half_width)
        errors = (figures(score) - truth) / spreads.clip(1e-300)
        held = [*(abs(errors[:4]) <= 1), np.mean(abs(errors[4:]) <= 1)]
        width = spreads[0] / max(truth[0], 1e-3)
        trials.append(Trial(kind, held, bool(caught), width, errors[2], errors[:2].tolist()))
    return trials


def print_table(trials: list[Trial], figures: Sequence[str], widths: Sequence[str]) -> None:
    """The true width is the one that would hold just 95% of a group's errors."""
    header = ["cases", "number", *figures, "warned", *(f"median ± of {name}" for name in widths)]
    header += [f"printed over true width, {name}" for name in figures[:2]]
    header.append("mean error of the cost, in half-widths")
    print(f"| {' | '.join(header)} |\n" + "| --- " * len(header) + "|")
    groups = {kind: [each for each in trials if each.kind == kind] for kind, *_ in trials}
    groups |= {"all": trials, "all with no warning": [each for each in trials if not each.warned]}
    for name, group in groups.items():
        shares = [
            *np.mean([each.held for each in group], axis=0),
            np.mean([t.warned for t in group]),
        ]
        shares += np.ravel(np.median([each.relative_half_width for each in group], axis=0)).tolist()
        errors = [each.error for each in group]
        bias = f"{np.mean(errors):+.2f} ±{1.96 * np.std(errors) / len(group) ** 0.5:.2f}"
        ratios = 1 / np.quantile(np.abs([each.errors for each in group]), 0.95, axis=0)
        cells = [name, str(len(group)), *(f"{share:.1%}" for share in shares)]
        cells += [*(f"{ratio:.2f}" for ratio in ratios), bias]
        print(f"| {' | '.join(cells)} |")


def changing_trials(case: changing_loads.Case, count: int = _SCORES_PER_TRUTH) -> list[Trial]:
    """Scores on different traffic. The LT keeps the case's seed, since another breaks ties anew."""
    truth, seed = changing_loads.true_figures(case), case.options["seed"]
    names = [LookupTable(seed) if name == "lt" else name for name in case.names]
    options = (case.options | {"seed": seed + 1_000_000 * repeat} for repeat in range(count))
    return [_changing_trial(case._replace(names=names, options=each), truth) for each in options]


def _changing_trial(case: changing_loads.Case, truth: dict[str, np.ndarray]) -> Trial:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        score, other = policies.evaluate(case.scenario, case.names, **case.options)
    difference, share = other.cost_over_lt or other.cost_over_first, score.sla_violations
    pairs = {
        "cost": (score.isolation_cost, score.half_width.isolation_cost),
        "violations": (share.value, share.half_width),
        "difference": (difference.value, difference.half_width),
    }
    for key in truth.keys() - pairs.keys():
        pairs[key] = np.array(
            [
                [getattr(kpis, key) for kpis in (figures.network, *figures.slices.values())]
                for figures in (score, score.half_width)
            ]
        )
    held = {key: abs(value - truth[key]) <= spread for key, (value, spread) in pairs.items()}
    by_slice = [held[key][1:] for key in ("delay_s", "blocking", "throughput_mbps", "late")]
    shares = [np.ravel(held[key])[0] for key in CHANGING_FIGURES.values()] + [np.mean(by_slice)]
    widths = [np.ravel(pairs[key][1] / truth[key])[0] for key in ("cost", "delay_s", "violations")]
    error = np.ravel((score.isolation_cost - truth["cost"]) / score.half_width.isolation_cost)[0]
    errors = [error, (share.value - truth["violations"]) / share.half_width]
    return Trial(case.kind, shares, bool(caught), widths, error, errors)


def built_in_warnings() -> int:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for name in analytic.built_in_scenarios():
            policies.evaluate(name, ["random", "lt"], method="simulation")
    return len(caught)


def seed_coverage(seeds: int, skewed: bool, trials: int = 2_000) -> float:
    """Of `benchmark`'s interval over seeds, when their costs are Gaussian or log-normal."""
    draws = np.random.default_rng(0).normal(size=(trials + 200_000 // seeds, seeds))
    costs = np.exp(draws) if skewed else draws
    truth = interquartile_mean(costs[trials:].ravel()).iqm
    intervals = [interquartile_mean(row) for row in costs[:trials]]
    return float(np.mean([each.low <= truth <= each.high for each in intervals]))


def main(count: int = 200, seed: int = 0) -> None:
    started_s, on_all_cores = time.perf_counter(), Parallel(n_jobs=-1)
    counts = {trial: count, periodic_trial: count, many_slices_trial: count // 4}
    trials = on_all_cores(delayed(run)(n, seed) for run in counts for n in range(counts[run]))
    print_table(trials, FIGURES, ["the cost"])
    print(flush=True)
    by_case = on_all_cores(delayed(sla_trials)(number, seed) for number in range(count // 2))
    print_table([each for of_case in by_case for each in of_case], SLA_FIGURES, ["violations"])
    print(flush=True)
    with tempfile.TemporaryDirectory() as folder:
        cases = [changing_loads.random_case(n, seed, Path(folder)) for n in range(count // 2)]
        by_case = on_all_cores(delayed(changing_trials)(case) for case in cases)
    trials = [each for of_case in by_case for each in of_case]
    print_table(trials, [*CHANGING_FIGURES, "by slice"], ["the cost", "the delay", "violations"])
    print(f"\nWarnings on the built-in scenarios: {built_in_warnings()}")
    for skewed in (False, True):
        shares = ", ".join(f"{n} seeds {seed_coverage(n, skewed):.1%}" for n in (2, 3, 5, 10))
        print(f"Over seeds, {'log-normal' if skewed else 'Gaussian'} costs: {shares}")
    print(f"It took {time.perf_counter() - started_s:.0f} s.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
