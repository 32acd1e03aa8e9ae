"""How often the quota task's 95% intervals hold the truth, by scheduler and under admission limits.

The truth is a simulation of `_LONG_FLOWS` flows on other traffic.

Usage: python -m benchmarks.schedulers [SCENARIOS [SEED]]
"""

import sys
import warnings

import numpy as np

import policies
from benchmarks.coverage import LOADS, random_scenario

CASES = ("round-robin", "srsran", "best-rate", "fifo", "earliest-deadline", "soonest-end", "limits")
FIGURES = ("cost", "delay", "blocking", "violations")
_LONG_FLOWS, _FLOWS, _SCORES_PER_TRUTH = 1_500_000, 20_000, 5


class TighterWhenBusy(policies.Controller):
    """Lowers every admission limit as the network fills."""

    def act(self, snapshot):
        flows, most = snapshot.flows, snapshot.network.max_flows
        limits = 0.7 - 2 * flows.sum(axis=1, keepdims=True) / most.sum() + 0 * flows
        return np.hstack([np.tile([-1, 1], flows.shape), limits])


def trial(case: str, number: int, seed: int) -> np.ndarray:
    """The share of each of `FIGURES` that its interval held."""
    generator = np.random.default_rng([seed, number])
    document = random_scenario(list(LOADS)[number % len(LOADS)], generator).to_mapping()
    (provider,) = document["providers"]
    provider["min_throughput_mbps"] = generator.uniform(5, 40)
    options = {"task": "quota", "method": "simulation", "period_s": 4 / provider["arrival_rate"]}
    options["fidelity"] = "flow" if number % 2 or case in ("srsran", "best-rate") else "averaged"
    options |= {"admission_control": True} if case == "limits" else {"flow_scheduler": case}
    policy = TighterWhenBusy if case == "limits" else "static"

    def figures(flows: int, traffic: int) -> list[list[float]]:
        (score,) = policies.evaluate(document, policy, flows=flows, seed=traffic, **options)
        return [
            [of.isolation_cost, of.network.delay_s, of.network.blocking, of.network.violations]
            for of in (score, score.half_width)
        ]

    first = 100 * number
    truth, its_spread = np.array(figures(_LONG_FLOWS, first))
    scores = np.array([figures(_FLOWS, first + 1 + n) for n in range(_SCORES_PER_TRUTH)])
    return (abs(scores[:, 0] - truth) <= np.hypot(scores[:, 1], its_spread)).mean(axis=0)


if __name__ == "__main__":
    count, seed = (*map(int, sys.argv[1:]), 0)[:2] if sys.argv[1:] else (30, 0)
    warnings.simplefilter("ignore")
    print(f"{'':18}" + "".join(f"{figure:>12}" for figure in FIGURES))
    for case in CASES:
        held = np.mean([trial(case, number, seed) for number in range(count)], axis=0)
        print(f"{case:18}" + "".join(f"{share:12.0%}" for share in held), flush=True)
