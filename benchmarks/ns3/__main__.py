"""Usage: python -m benchmarks.ns3 [--speed] [--plot FILE] [FOLDER]...

Replays downloads through ns-3 and through the quota task, and compares each flow's delay. Without
folders it makes four cases in build/ns3/, about a minute each, and keeps them. `--speed` also runs
one case again in both, in turn.
"""

import argparse
from pathlib import Path

from benchmarks.measuring import cores
from benchmarks.ns3 import speed
from benchmarks.ns3.cases import Case, folder_of
from benchmarks.ns3.comparison import compare, plot

CASES = (
    Case("light", 2, 3, 6, 2.5, 80),
    Case("medium", 1, 3, 6, 4.5, 80),
    Case("four-cells", 7, 4, 5, 3.5, 60),
    Case("heavy", 11, 3, 6, 5.5, 80),
)

parser = argparse.ArgumentParser(usage=__doc__.removeprefix("Usage: "))
parser.add_argument("folders", nargs="*", type=Path)
parser.add_argument("--plot", type=Path)
parser.add_argument("--speed", action="store_true")
given = parser.parse_args()
found = [compare(folder) for folder in given.folders or map(folder_of, CASES)]
print("| case | flows | ns-3's mean delay, s | ours, s | difference | median error per flow |")
print("| --- " * 6 + "|")
for own in found:
    print(
        f"| `{own.name}` | {len(own.ours_s)} | {own.theirs_s.mean():.3f} | {own.ours_s.mean():.3f} "
        f"| {own.mean_error:+.1%} | {own.median_error:.1%} |"
    )
if given.plot:
    plot(given.plot, found)
if given.speed:
    with cores(1):
        speed.against_ns3(CASES[1])
