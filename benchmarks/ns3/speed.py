"""Flows per second in ns-3 and in the quota task, on one case."""

import gymnasium as gym
import numpy as np

import policies
from analytic import Network
from benchmarks.measuring import in_turn, report, seconds
from benchmarks.ns3 import program
from benchmarks.ns3.cases import DRAIN_S, Case, draw, folder_of
from policies.loading import resolve
from policies.scoring.methods import Settings, Trace

_COPIES, _ROUNDS = 64, 9


def against_ns3(case: Case) -> None:
    folder, (_, loss_db, downloads) = folder_of(case), draw(case)
    path, arrivals = folder / "scenario.toml", folder / "flows.csv"
    given = {"fidelity": "flow", "arrivals": arrivals}
    episode = given | {"scenario": path, "horizon_s": downloads[-1][0] + DRAIN_S}
    single = gym.make("RanSliceQuota-v0", **episode)
    seldom = gym.make("RanSliceQuota-v0", period_s=2, **episode)
    batch = gym.make_vec("RanSliceQuota-v0", _COPIES, **episode)
    call = resolve(Network(path), "static", given | {"task": "quota"}, 0)
    trace = Trace(call.network, arrivals, Settings())

    def one_episode(env: gym.Env, period_s: float = 0.1) -> float:
        action = np.resize(np.float32([-1, 1]), env.action_space.shape)

        def run() -> None:
            env.reset(seed=0)
            for _ in range(round(episode["horizon_s"] / period_s)):
                env.step(action)

        return seconds(run)

    ways = {
        "the replay": lambda: seconds(lambda: trace.run(call.candidates[0], lambda *_: None)),
        "evaluate, which also reads the files and finds the KPIs": lambda: seconds(
            lambda: policies.evaluate(path, "static", task="quota", **given)
        ),
        "one environment, stepped every 0.1 s": lambda: one_episode(single),
        "one environment, stepped every 2 s": lambda: one_episode(seldom, 2),
        f"{_COPIES} environments, stepped every 0.1 s": lambda: one_episode(batch) / _COPIES,
    }
    theirs_s = program.run(loss_db, downloads, DRAIN_S).took_s
    report("ns-3", [len(downloads) / theirs_s], "flows/s")
    for what, ours_s in zip(ways, in_turn(_ROUNDS, *ways.values()), strict=True):
        report(what, theirs_s / ours_s, "times as many")
