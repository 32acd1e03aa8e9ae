"""Today's code beside the release c71eb4a, which is checked out under build/.

Both run on the same libraries, in turn, each with caches of its own. Times are CPU times.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measuring import in_turn, report

RELEASE, ROOT = "c71eb4a", Path(__file__).parents[1]
_PACKAGES = ("analytic", "policies", "ranslice_cli", "ranslice_gym")
_IDS = ("RanSlice-v0", "RanSliceControl-v0", "RanSliceQuota-v0")
_AGENT_COPIES = 256
# The quota task's default fidelity has changed, so both are told which.
_SCORES = (
    '"congested", "lt"',
    '"hex-7", "lt"',
    '"hex-7", "static", task="control"',
    '"one-gnb", "static", task="quota", fidelity="flow"',
)
_CITY = "city-services --task quota --json --policy"
_LARGE = "evaluate large.toml --task quota --json --policy static"
# A planner's commands. They share one cache, which has the city's rates but no tuned rule.
_WAITS = (
    *(f"evaluate {_CITY} {policy}" for policy in ("static", "generalist", "back-off")),
    f"capacity {_CITY} static --max-violations 0.02",
    "scenario import sites.csv --services --out large.toml --force",
    _LARGE,
)
_TO_COMPILE = (
    f"evaluate {_CITY} static --policy generalist --flows 1000",
    f"scenario import {ROOT / 'examples' / 'town-sites.csv'} --services --out town.toml",
    "evaluate town.toml --task quota --policy static --flows 1000",
    "capacity one-gnb --task quota --policy static --max-violations 0.02 --flows 1000",
)

_FIRST_STEP = """
import time, gymnasium as gym, ranslice_gym
env = gym.make("RanSliceQuota-v0")
env.reset(seed=0)
env.step(env.action_space.sample())
print(time.process_time())
"""
_STEPS = """
import time, timeit, gymnasium as gym, ranslice_gym
env = gym.make_vec({id!r}, {copies}) if {copies} else gym.make({id!r}, horizon_s=1e9)
env.reset(seed=0)
env.action_space.seed(0)
actions = [env.action_space.sample() for _ in range(50 if {copies} else 2000)]
print(min(timeit.repeat(lambda: list(map(env.step, actions)), timer=time.process_time, number=1)))
"""
# Steps of the whole network, with resets. The release has only the PettingZoo form.
_AGENT_STEPS = """
import time, timeit, ranslice_gym, ranslice_gym.multi_agent
if {copies}:
    env = ranslice_gym.RanSliceMultiAgentVectorEnv({copies}, "hex-7", task={task!r})
    env.action_space.seed(0)
    actions, step = [env.action_space.sample() for _ in range(100)] * 5, env.step
else:
    env = ranslice_gym.multi_agent.{parallel}("hex-7")
    spaces = env.action_spaces
    actions = [{{name: spaces[name].sample() for name in spaces}} for _ in range(100)] * 20
    step = lambda action: env.step(action) and (env.agents or env.reset())
env.reset(seed=0)
def run():
    for action in actions:
        step(action)
best_s = min(timeit.repeat(run, timer=time.process_time, number=1, repeat=3))
print(len(actions) * max({copies}, 1) / best_s)
"""
_SCORE = """
import time, timeit, policies
policies.evaluate({arguments})
score = lambda: policies.evaluate({arguments}, seed=1)
print(timeit.timeit(score, timer=time.process_time, number=1))
"""
# The second time, so that neither imports nor compiling count. Caches are emptied before it.
_FILES_THAT_RUN = """
import contextlib, functools, gc, sys, threading
{set_up}
files, cached = set(), type(functools.cache(id))
def note(frame, event, _):
    if event == "call" and frame.f_globals.get("__name__", "").startswith({packages}):
        files.add(frame.f_code.co_filename)
with contextlib.suppress(SystemExit):
    work()
{between}
threading.setprofile(note)
sys.setprofile(note)
with contextlib.suppress(SystemExit):
    work()
print(sum(file.endswith(".py") for file in files))
"""
_COMMAND = _FILES_THAT_RUN.format(
    set_up="from ranslice_cli.main import main\n"
    "work = lambda: main(['evaluate', 'congested', '--policy', 'lt'])",
    packages=_PACKAGES,
    between="[f.cache_clear() for f in gc.get_objects() if type(f) is cached]",
)
_QUOTA_STEP = _FILES_THAT_RUN.format(
    set_up="import gymnasium as gym, ranslice_gym\nenv = gym.make('RanSliceQuota-v0')\n"
    "env.reset(seed=0)\nwork = lambda: env.step(env.action_space.sample())",
    packages=_PACKAGES,
    between="",
)


def _checkout() -> Path:
    folder = ROOT / "build" / RELEASE
    if not folder.exists():
        archive = subprocess.run(
            ["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True
        )
        folder.mkdir(parents=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def _printed(code: str, root: Path, is_new_install: bool = False) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        settings = {"NUMBA_CACHE_DIR": scratch} if is_new_install else {}
        return float(_python(["-c", code], root, scratch, **settings).split()[-1])


def _python(arguments: list[str], root: Path, folder: str, **settings: str) -> str:
    environment = os.environ | {"RANSLICE_CACHE": folder, "PYTHONPATH": str(root)} | settings
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout


def _command(line: str, root: Path, folder: str, **settings: str) -> tuple[float, dict]:
    """Its CPU time, and its figures with their half-widths."""
    before_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    printed = _python(["-m", "ranslice_cli", *line.split()], root, folder, **settings)
    cpu_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before_s
    if "--json" not in line:
        return cpu_s, {}
    result = json.loads(printed)["results"][0]
    if "multiple" in result:
        return cpu_s, {"capacity": (result["multiple"], (result["high"] - result["low"]) / 2)}
    parts = {"network": [each["network"] for each in (result, result["half_width"])]}
    for name in result["tenants"]:
        parts[name] = [each["tenants"][name] for each in (result, result["half_width"])]
    return cpu_s, {
        f"{name}, {key}": tuple(kpis[key] for kpis in pair)
        for name, pair in parts.items()
        for key in ("violations", "prb_utilisation" if name == "network" else "delay_s")
    }


def _write_sites(folder: str) -> None:
    """70 sites of three sectors, about 500 m apart."""
    generator = np.random.default_rng(0)
    rows = [
        "site,latitude,longitude,azimuth_deg,height_m,power_dbm,downtilt_deg,gain_dbi,frequency_mhz"
    ]
    for site in range(70):
        row, column = divmod(site, 10)
        x_m, y_m = 500 * np.array([column + row % 2 / 2, row * 0.866]) + generator.normal(0, 70, 2)
        place, turn = f"{45 + y_m / 111_130:.6f},{-30 + x_m / 78_850:.6f}", generator.integers(120)
        rows += [f"s{site},{place},{turn + 120 * sector},30,46,10,17,2100" for sector in range(3)]
    Path(folder, "sites.csv").write_text("\n".join(rows) + "\n")


def waits() -> None:
    """Each imports the list for itself. Today's cells have two layers, so those figures differ."""
    with tempfile.TemporaryDirectory() as old, tempfile.TemporaryDirectory() as new:
        places = (_checkout(), old), (ROOT, new)
        for root, folder in places:
            _write_sites(folder)
            for line in _TO_COMPILE:
                _command(line, root, folder)
        for line in _WAITS:
            (old_s, before), (new_s, now) = (_command(line, *place) for place in places)
            report(line, [old_s / new_s], f"times as fast ({old_s:.3g} s, now {new_s:.3g} s)")
            for name in now:
                print(
                    "    {}: {:.4g} ±{:.2g}, now {:.4g} ±{:.2g}".format(
                        name, *before[name], *now[name]
                    )
                )
        # The release's import leaves nothing that its score can use.
        new_s, _ = _command(_LARGE, ROOT, new, RANSLICE_CACHE=f"{new}/empty")
        report("the last with an empty cache", [old_s / new_s], f"times as fast ({new_s:.3g} s)")
        new_s, now = _command(_LARGE, ROOT, old)
        report("and on the release's own import", [old_s / new_s], f"times as fast ({new_s:.3g} s)")
        for name in now:
            print("    {}: now {:.4g} ±{:.2g}".format(name, *now[name]))


def spreads() -> None:
    """Today's half-widths in those commands, over the standard deviation of ten seeds' figures."""
    with tempfile.TemporaryDirectory() as folder:
        _write_sites(folder)
        for line in _WAITS:
            lines = (
                [f"{line} --seed {seed}" for seed in range(1, 11)] if "--json" in line else [line]
            )
            by_seed = [_command(each, ROOT, folder)[1] for each in lines]
            print(f"  {line}")
            for name in by_seed[0]:
                values, half_widths = np.transpose([figures[name] for figures in by_seed])
                ratio = half_widths.mean() / values.std(ddof=1) if np.ptp(values) else np.inf
                mean = f"{values.mean():.4g} ±{half_widths.mean():.2g}"
                widest = f"at most ±{half_widths.max():.2g}"
                print(f"    {name}: {mean}, {widest}, {ratio:.2f} times the spread", flush=True)


def _compare(what: str, code: str, rounds: int, is_new_install: bool = False) -> None:
    measures = [partial(_printed, code, root, is_new_install) for root in (_checkout(), ROOT)]
    old_s, new_s = in_turn(rounds, *measures)
    report(what, new_s / old_s, f"times as long ({min(old_s):.3g} s, now {min(new_s):.3g} s)")


def size() -> None:
    for name, root in ((RELEASE, _checkout()), ("today", ROOT)):
        sources = [path for package in _PACKAGES for path in (root / package).rglob("*.py")]
        lines = sum(path.read_text("utf-8").count("\n") for path in sources)
        pages = [root / "README.md", *(root / "docs").glob("*.md")]
        words = sum(len(page.read_text("utf-8").split()) for page in pages)
        print(f"  {name}: {lines:,} lines in {len(sources)} files, and {words:,} words of manual")
        command, step = (_printed(code, root) for code in (_COMMAND, _QUOTA_STEP))
        print(f"    Code runs in {command:g} files for a score, and in {step:g} for a quota step.")


def first_step() -> None:
    _compare("the first quota step of a new install", _FIRST_STEP, 3, is_new_install=True)


def steps() -> None:
    for env_id in _IDS:
        _compare(f"{env_id}, single", _STEPS.format(id=env_id, copies=0), 5)
        _compare(f"{env_id}, 256 at once", _STEPS.format(id=env_id, copies=256), 5)


def agents() -> None:
    for task, prefix in (("event", ""), ("control", "Control"), ("quota", "Quota")):
        code = partial(_AGENT_STEPS.format, task=task, parallel=f"RanSlice{prefix}ParallelEnv")
        forms = (0, _checkout()), (0, ROOT), (_AGENT_COPIES, ROOT)
        old, parallel, batched = in_turn(
            3, *(partial(_printed, code(copies=copies), root) for copies, root in forms)
        )
        report(f"{task}, {_AGENT_COPIES} networks at once", batched, "steps/s")
        report(f"{task}, that over the release's PettingZoo form", batched / old, "times")
        report(f"{task}, today's PettingZoo form over the release's", parallel / old, "times")


def scores() -> None:
    for arguments in _SCORES:
        _compare(f"evaluate({arguments})", _SCORE.format(arguments=arguments), 3)
