"""What a default score takes, and how much of the noise its estimator takes out."""

import time

import analytic
import policies
from analytic.queueing.intervals import LEFT_OUT, sampled_counts
from analytic.queueing.single_queue import zero_interference
from benchmarks.measuring import report
from policies.loading import resolve
from policies.scoring.methods import Settings, find_occupancy

_FLOWS = {"congested": 300_000, "hex-7": 300_000, "hex-19": 100_000, "town": 40_000}
_FLOWS |= {"paper-single": 100_000, "paper-multi": 100_000, "uma-57": 10_000}


def variance() -> None:
    """Of the cost under the LT: that of the plain time averages, over the estimate's."""
    for name, flows in _FLOWS.items():
        network, cuts = analytic.Network(name), []
        (candidate,) = resolve(network, "lt", {}, 0).candidates
        for seed in range(5):
            occupancy = find_occupancy(candidate, "simulation", Settings(flows=flows, seed=seed))
            counts, cost = sampled_counts(network, occupancy), zero_interference(network).cost
            plain, estimated = (
                (distribution[LEFT_OUT] * cost).sum(axis=(1, 2)).var()
                for distribution in (counts.observed, counts.distribution)
            )
            cuts.append(plain / estimated)
        report(name, cuts, "times")


def default_scores() -> None:
    rows = [(name, "lt") for name in ("hex-19", "town", "uma-57")]
    rows += [("town", policy) for policy in ("max-weight", "local-search", "generalist")]
    for name, policy in rows:
        times_s, percents = [], []
        for seed in range(4):
            started_s = time.perf_counter()
            (score,) = policies.evaluate(name, policy, seed=seed)
            times_s.append(time.perf_counter() - started_s)
            percents.append(100 * score.half_width.isolation_cost / score.isolation_cost)
        # The first score also builds the network and loads the kernels.
        report(f"{policy} on {name}", times_s[1:], "s")
        report("the half-width of its cost", percents[1:], "%")
