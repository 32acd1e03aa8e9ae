"""Today's scoring beside that of the release 3f27cd5, which is checked out under build/.

Both run on the same libraries, each with caches of its own. No time includes compiling or the
building of a network's rates.
"""

import json
import math
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.measuring import cores, report, seconds

RELEASE, ROOT = "3f27cd5", Path(__file__).parents[1]
_OVERLOADED = "57 hexagons of 3 slices"
_ROWS = (
    *(("lt", scenario) for scenario in ("uma-57", "town", "hex-19", _OVERLOADED)),
    ("generalist", "town"),
)
_SEEDS = 3
_POLICIES = [word for name in ("lt", "max-weight", "generalist") for word in ("--policy", name)]

_PRELUDE = f"""
import json, time, warnings, analytic, policies
warnings.simplefilter("ignore")
scenario = SCENARIO
if scenario == {_OVERLOADED!r}:
    scenario = analytic.hexagonal_scenario(57, slices_per_cell=3)
analytic.Network(scenario)
for small in (analytic.hexagonal_scenario(12), "congested"):
    policies.evaluate(small, POLICY, flows=1000, method="simulation")
def scored(**options):
    started = time.perf_counter()
    (score,) = policies.evaluate(scenario, POLICY, method="simulation", **options)
    return dict(seconds=time.perf_counter() - started, cost=score.isolation_cost,
        half_width=score.half_width.isolation_cost, **options)
"""
_BY_DEFAULT = "print(json.dumps(scored()))"
# All seeds get the same flows, so that none counts for an interval that is narrow by chance.
_TO_HALF_WIDTH = """
flows = 100 * analytic.Network(scenario).num_slices
while True:
    found = [scored(flows=flows, seed=seed) for seed in range(SEEDS)]
    excess = sum(own["half_width"] ** 2 for own in found) / SEEDS / HALF_WIDTH**2
    if excess <= 1:
        break
    flows = int(flows * min(max(excess**0.8, 1.1), 4))
print(json.dumps(found))
"""
_DECISION = """
import gymnasium as gym, ranslice_gym
from policies.jobs import one_thread
env = gym.make("RanSlice-v0", scenario=scenario).unwrapped
policy = policies.load_policy(POLICY, scenario)
env.reset(seed=0)
spent_s = []
with one_thread():
    for _ in range(2000):
        snapshot, started = env.snapshot(), time.perf_counter()
        scores = policy.act(snapshot)
        spent_s.append(time.perf_counter() - started)
        env.step(scores[0])
print(sum(spent_s[1000:]) / 1000)
"""


def _python(is_release: bool, *arguments: str) -> str:
    cache = ROOT / "build" / f"cache-{RELEASE if is_release else 'today'}"
    cache.mkdir(parents=True, exist_ok=True)
    own = {"RANSLICE_CACHE": str(cache), "PYTHONPATH": str(_checkout() if is_release else ROOT)}
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=cache, env=os.environ | own, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout


def _run(code: str, is_release: bool, **names: object) -> object:
    values = "".join(f"{name} = {value!r}\n" for name, value in names.items())
    return json.loads(_python(is_release, "-c", values + _PRELUDE + code).splitlines()[-1])


def _checkout() -> Path:
    folder = ROOT / "build" / RELEASE
    if not folder.exists():
        folder.mkdir(parents=True)
        archive = subprocess.run(
            ["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def _described(run: dict[str, float]) -> str:
    return f"{run['cost']:.4f} ±{run['half_width']:.4f} in {run['seconds']:.3g} s"


def scores() -> None:
    """The release with its defaults, and today's code at that half-width or a smaller one."""
    for policy, scenario in _ROWS:
        names = {"POLICY": policy, "SCENARIO": scenario}
        old = _run(_BY_DEFAULT, True, **names)
        assert math.isfinite(old["half_width"])
        new = _run(_TO_HALF_WIDTH, False, **names, HALF_WIDTH=old["half_width"], SEEDS=_SEEDS)
        print(f"  {RELEASE}: {_described(old)}. Today: {', '.join(map(_described, new))}")
        print(f"  That took {new[0]['flows']:,} flows.")
        report(f"{policy} on {scenario}", [old["seconds"] / own["seconds"] for own in new], "times")


def command() -> None:
    """With its defaults, on two cores."""

    def timed(is_release: bool, scenario: str, *flags: str) -> float:
        arguments = "-m", "ranslice_cli", "evaluate", scenario, *_POLICIES, *flags
        return seconds(lambda: _python(is_release, *arguments))

    with cores(2):
        for is_release in (True, False):
            _run("print(0)", is_release, POLICY=_POLICIES[1::2], SCENARIO="town")
        old_s, new_s = timed(True, "town"), [timed(False, "town", f"--seed={n}") for n in range(3)]
    report(f"three policies on town, {RELEASE}", [old_s], "s")
    report("today", new_s, "s")
    report("the ratio", [old_s / own for own in new_s], "times")


def decisions() -> None:
    """One at a time on uma-57, along each policy's own run."""
    runs = [("generalist", True), ("generalist", False), ("max-weight", True)]
    runs += [("max-weight", False), ("local-search", False)]
    rounds = [
        [_run(_DECISION, is_release, POLICY=name, SCENARIO="uma-57") for name, is_release in runs]
        for _ in range(3)
    ]
    report(f"generalist, beside {RELEASE}", [old / new for old, new, *_ in rounds], "times")
    for whose, column in ((f"{RELEASE}'s", 2), ("today's", 3)):
        ratios = [own[column] / own[-1] for own in rounds]
        report(f"local-search, beside {whose} max-weight", ratios, "times")
