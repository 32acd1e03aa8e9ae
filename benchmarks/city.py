"""How time and memory grow with the network and with the length of a run."""

import tempfile
import time

import gymnasium as gym
import numpy as np

import policies
from analytic import hexagonal_scenario, town_scenario
from benchmarks.environments import stepper
from benchmarks.measuring import in_turn, process, report, seconds
from policies.event.baselines import Random

_BATCH = 32


def growth() -> None:
    cells = (19, 37, 57)
    envs = [
        gym.make("RanSlice-v0", scenario=hexagonal_scenario(n, slices_per_cell=3)) for n in cells
    ]
    rates = in_turn(5, *(stepper(env, 2000) for env in envs))
    for count, env, rate in zip(cells, envs, rates, strict=True):
        pairs = len(env.unwrapped.network.rate_model.overlaps) // 2
        report(
            f"{count} cells of 3 slices, a step over its {pairs:,} pairs", 1e9 / rate / pairs, "ns"
        )
    with tempfile.TemporaryDirectory() as folder:
        path, command = f"{folder}/city.toml", ("-m", "ranslice_cli")
        made_s, _ = process(
            *command, "scenario", "new", "--cells=57", "--slices-per-cell=3", f"--out={path}"
        )
        built_s, built_gb = process(
            "-c",
            f"import ranslice_gym; env = ranslice_gym.RanSliceEnv({path!r}); env.reset();"
            "[env.step(env.action_space.sample()) for _ in range(100)]",
        )
        report("57 cells, written", [made_s], "s")
        report("57 cells, built and stepped in a fresh process", [built_s], "s")
        report("57 cells, its peak memory", [built_gb], "GB")
        city_s, city_gb = process(*command, "evaluate", path, "--policy=random", "--flows=100000")
        report("57 cells, 100,000 flows simulated under random", [city_s], "s")
        report("57 cells, its peak memory", [city_gb], "GB")
        short, long = (
            process(*command, "evaluate", "hex-19", "--policy=random", f"--flows={flows}")
            for flows in (1_000_000, 10_000_000)
        )
        report(
            "hex-19, 10,000,000 flows over 1,000,000, in time",
            [long[0] / short[0]],
            "times",
        )
        report("the same in memory", [long[1] / short[1]], "times")


def locality() -> None:
    """Towns of 57 and 570 cells with the same density, under a fixed division and `random`."""

    def per_flow(scenario):
        env = gym.make("RanSliceControl-v0", scenario=scenario, period_s=2, horizon_s=1e9)
        action, steps = np.zeros(env.action_space.shape, np.float32), 6000 // len(scenario.cells)
        env.reset(seed=0)

        def measure() -> float:
            infos = []
            elapsed_s = seconds(lambda: infos.extend(env.step(action)[4] for _ in range(steps)))
            return 1e6 * elapsed_s / sum(info["arrived"].sum() for info in infos)

        return measure

    def per_event(scenario):
        env, policy = gym.make("RanSlice-v0", scenario=scenario, horizon_s=1e9), Random()
        env.reset(seed=0)

        def run() -> None:
            for _ in range(4000):
                env.step(policy.act(env.unwrapped.snapshot())[0])

        return lambda: 1e6 * seconds(run) / 4000

    towns = [town_scenario(cells) for cells in (57, 570)]
    for what, make in (
        ("a flow in the control task", per_flow),
        ("an event under random", per_event),
    ):
        measures = [make(town) for town in towns]
        in_turn(2, *measures)
        small, large = in_turn(5, *measures)
        report(f"{what}, 57 cells", small, "microseconds")
        report("570 cells over 57", large / small, "times")


def decisions() -> None:
    """On uma-57, along each policy's own run: in one environment, and in a batch."""

    def decision_s(name: str, size: int, steps: int):
        envs = gym.make_vec("RanSlice-Uma57-v0", size, horizon_s=1e9)
        policy = policies.load_policy(name, "uma-57")
        envs.reset(seed=0)

        def measure() -> float:
            spent_s = 0.0
            for _ in range(steps):
                snapshot, started_s = envs.snapshot(), time.perf_counter()
                actions = policy.act(snapshot)
                spent_s += time.perf_counter() - started_s
                envs.step(actions)
            return spent_s / steps / size

        return measure

    names = ("lt", "max-weight", "local-search", "generalist")
    alone = in_turn(5, *(decision_s(name, 1, 256) for name in names))
    together = in_turn(3, *(decision_s(name, _BATCH, 64) for name in names))
    for name, one_s, each_s in zip(names, alone, together, strict=True):
        report(f"{name}, one decision", 1e6 * one_s, "microseconds")
        report(f"{name}, per decision in a batch of {_BATCH}", 1e6 * each_s, "microseconds")
    report("max-weight over local-search, alone", alone[1] / alone[2], "times")
    report("the same in a batch", together[1] / together[2], "times")
