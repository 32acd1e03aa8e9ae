"""Usage: python -m benchmarks [SECTION]..."""

import platform
import sys

from benchmarks import (
    areas,
    city,
    commands,
    environments,
    estimator,
    load_files,
    quotas,
    refusals,
    release,
    rendering,
    solvers,
)
from benchmarks.measuring import cores

SECTIONS = {
    "environments": environments.environments,
    "threads": environments.threads,
    "simulation": environments.simulation,
    "training": environments.training,
    "exact": solvers.exact,
    "solvers": solvers.other_solvers,
    "city": city.growth,
    "locality": city.locality,
    "quotas": quotas.per_flow,
    "areas": areas.growth,
    "accuracy": areas.accuracy,
    "decisions": city.decisions,
    "frames": rendering.frames,
    "commands": commands.start_up,
    "refusals": refusals.refusals,
    "scoring": commands.scoring,
    "load-files": load_files.reading,
    "variance": estimator.variance,
    "default-scores": estimator.default_scores,
    "release-size": release.size,
    "release-first-step": release.first_step,
    "release-steps": release.steps,
    "release-agents": release.agents,
    "release-scores": release.scores,
    "release-waits": release.waits,
    "spreads": release.spreads,
}

if unknown := set(sys.argv[1:]) - set(SECTIONS):
    sys.exit(f"Unknown section {', '.join(unknown)}. Choose from: {', '.join(SECTIONS)}.")
print(f"Python {platform.python_version()}, {platform.machine()}. Median [lowest, highest].")
for name in sys.argv[1:] or SECTIONS:
    print(f"\n{name}")
    with cores(1):
        SECTIONS[name]()
