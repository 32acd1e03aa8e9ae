"""Usage: python -m benchmarks.agents SCENARIO FLOWS POLICY...

The share of the gap from the LT to max-weight that each policy closes, with common random numbers.
`evaluate` waits until a network has forgotten its start, which takes max-weight hours on a city.
Here each run starts as an episode does and its first quarter is dropped, so the costs may be a
little low, for all policies alike. It uses the averaged model.
"""

import sys
import time
from typing import NamedTuple

import numpy as np
from scipy import stats

from analytic import Network
from analytic.queueing.single_queue import zero_interference
from policies.jobs import one_thread
from policies.loading import resolve
from policies.scoring.methods import Settings, driver_of
from ranslice_gym.sim.runs import Runs

RUNS, SEED = 8, 1


class Result(NamedTuple):
    costs: np.ndarray
    reassignments_per_event: float
    seconds_per_event: float


def measure(network: Network, source: str, flows: int) -> Result:
    """`flows` counts all runs, with the parts that are dropped."""
    (candidate,) = resolve(network, source, {"fidelity": "averaged"}, seed=0).candidates
    until_s = flows / RUNS / network.arrival_rate.sum()
    runs = Runs(network, candidate.options, RUNS, RUNS, source)
    runs.start(np.random.default_rng(SEED))
    driver, started_s = driver_of(candidate, Settings()), time.process_time()
    driver.begin(runs)
    with one_thread():
        runs.watch(until_s / 4, until_s)
        runs.run(driver, lambda: None)
    distribution = runs.per_second(runs.tally.seconds_at)
    events = 0.75 * flows + runs.tally.delay_counts.sum()
    return Result(
        (distribution * zero_interference(network).cost).sum(axis=(1, 2)),
        runs.tally.reassignments.sum() / events,
        (time.process_time() - started_s) * 0.75 / events,
    )


def gap_closed(lt: Result, max_weight: Result, policy: Result) -> tuple[float, float]:
    """The ratio of two paired differences, and half its 95% confidence interval."""
    gaps, gains = lt.costs - max_weight.costs, lt.costs - policy.costs
    share = gains.mean() / gaps.mean()
    return share, stats.t.ppf(0.975, RUNS - 1) * stats.sem(gains - share * gaps) / abs(gaps.mean())


def describe(name: str, lt: Result, max_weight: Result, policy: Result) -> str:
    share, half_width = gap_closed(lt, max_weight, policy)
    return (
        f"{name}: cost {policy.costs.mean():.3f}, gap closed {share:.0%} ±{100 * half_width:.0f}, "
        f"{policy.reassignments_per_event:.2f} reassignments and "
        f"{1e6 * policy.seconds_per_event:.0f} microseconds per event"
    )


if __name__ == "__main__":
    network, flows = Network(sys.argv[1]), int(sys.argv[2])
    results = {name: measure(network, name, flows) for name in ("lt", "max-weight", *sys.argv[3:])}
    for name, result in results.items():
        print(describe(name, results["lt"], results["max-weight"], result))
