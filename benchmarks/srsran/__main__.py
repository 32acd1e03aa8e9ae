"""Usage: python -m benchmarks.srsran [COUNT]

The error in each service's mean delay against srsRAN's scheduler, under both rules. With a count,
also against the slot-by-slot model, under that many random sets of ratios.
"""

import sys

import numpy as np

from benchmarks.srsran import slots
from benchmarks.srsran.runs import CASES, SERVICES, delay_errors, flows_of


def words(errors):
    return ", ".join(f"{error:+.0%}" for error in errors)


def random_ratios(generator):
    least = generator.choice([0, 0, 0, 10, 20, 30], 3)
    dedicated = least * (generator.random(3) < 0.3)
    most, priorities = (
        generator.choice([100, 100, 100, 80, 60], 3),
        generator.choice([0, 0, 1, 2], 3),
    )
    return np.transpose([dedicated, least, most, priorities]).tolist()


print(f"Errors for {', '.join(SERVICES)}\n| case | standard | srsran | slot by slot |")
for case, ratios in CASES.items():
    flows = flows_of(case)
    theirs_s, modelled_s = flows["srsran_delay_s"], slots.delays_s(ratios, flows)
    errors = [delay_errors(ratios, flows, theirs_s, gnb) for gnb in ("standard", "srsran")]
    services = [flows["slice"] == name for name in SERVICES]
    errors.append([np.nanmean(modelled_s[own]) / theirs_s[own].mean() - 1 for own in services])
    print(f"| `{case}` | {' | '.join(map(words, errors))} |")
worst = []
for seed in range(int(sys.argv[1]) if sys.argv[1:] else 0):
    ratios, flows = random_ratios(np.random.default_rng(seed)), flows_of("mixed")
    errors = delay_errors(ratios, flows, slots.delays_s(ratios, flows))
    worst.append(abs(errors).max())
    print(ratios, words(errors))
if worst:
    ratios, flows = [(0, 0, 100, 0), (0, 0, 70, 0), (0, 0, 50, 0)], flows_of("priority")
    print(
        "Beside capped slices:", words(delay_errors(ratios, flows, slots.delays_s(ratios, flows)))
    )
    print(
        f"The largest error is {np.median(worst):.0%} at the median, and at most {max(worst):.0%}"
    )
    print(f"It is within 12% in {sum(error <= 0.12 for error in worst)} of {len(worst)}")
