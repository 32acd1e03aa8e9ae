"""The mean error of a simulated cost under a changing load, over many scores of solved cases.

A low cost tends to come with a narrow interval. So an error in its own half-widths, as the coverage
study has it, leans low even with no bias. Here all scores of a case also share one unit.

Usage: python -m benchmarks.bias [CASES [SEED]]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from scipy import stats

import analytic
import policies
from benchmarks.changing_loads import Case, cost_of, random_case, solved
from policies.event.baselines import LookupTable

_SCORES_PER_CASE = 40
UNITS = ("percent of the cost", "the case's mean half-width", "each score's own half-width")


def mean_errors(case: Case) -> tuple[float, float, float]:
    """In each of `UNITS`, on other traffic than the coverage study's."""
    network, seed = analytic.Network(case.scenario), case.options["seed"]
    truth, table = cost_of(network, solved(case, network, "lt").distribution), LookupTable(seed)
    seeds = range(seed + 1_000, seed + 1_000 * (_SCORES_PER_CASE + 1), 1_000)
    scores = [
        policies.evaluate(case.scenario, table, **case.options | {"seed": n})[0] for n in seeds
    ]
    errors = np.array([score.isolation_cost - truth for score in scores])
    widths = np.array([score.half_width.isolation_cost for score in scores])
    return 100 * errors.mean() / truth, errors.mean() / widths.mean(), np.mean(errors / widths)


def main(count: int = 100, seed: int = 0) -> None:
    with tempfile.TemporaryDirectory() as folder:
        # The even cases are in the event task, where the truth has no noise.
        cases = [random_case(2 * number, seed, Path(folder)) for number in range(count)]
        errors = np.array(Parallel(n_jobs=-1)(delayed(mean_errors)(case) for case in cases))
    kinds = np.array([case.kind for case in cases])
    print(f"| cases | {' | '.join(UNITS)} |\n" + "| --- " * (len(UNITS) + 1) + "|")
    groups = {kind: errors[kinds == kind] for kind in kinds} | {"all": errors}
    for name, group in groups.items():
        pairs = zip(group.mean(axis=0), 1.96 * stats.sem(group), strict=True)
        print(f"| {name} | {' | '.join(f'{mean:+.3f} ±{half:.3f}' for mean, half in pairs)} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
