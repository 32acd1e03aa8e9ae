"""Usage: python -m benchmarks.exported PYTHON

PYTHON is an interpreter that has only numpy and onnxruntime. It replays 10,000 recorded steps
through exported agents, and says how often they give the ratios that held, and how long they take.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np

import policies
from analytic.network.scenario.loading import ScenarioSource
from benchmarks.unseen_networks import unseen_networks

_STEPS = 10_000
_REPLAY = """
import importlib.util, time, numpy as np, onnxruntime
assert not any(map(importlib.util.find_spec, ("torch", "policies")))
options = onnxruntime.SessionOptions()
options.intra_op_num_threads = 1
session, steps = onnxruntime.InferenceSession("agent.onnx", options), dict(np.load("steps.npz"))
inputs = {port.name: np.zeros(port.shape, np.float32) for port in session.get_inputs()}
same, spent_s = [], []
for step in range(1, len(steps["min_ratio"])):
    inputs |= {name: steps[name][step - 1] for name in inputs if name != "memory"}
    started_s = time.perf_counter()
    least, most, inputs["memory"] = session.run(None, inputs)
    spent_s.append(time.perf_counter() - started_s)
    same.append(all((least == steps["min_ratio"][step]) & (most == steps["max_ratio"][step])))
median, high = 1e3 * np.quantile(spent_s, [0.5, 0.99])
print(f"{sum(same):,} of {len(same):,} alike; {median:.2f} ms, 99th percentile {high:.2f}")
"""


def replay(python: str, name: str, scenario: ScenarioSource) -> None:
    agent = policies.load_policy(name, scenario, task="quota")
    options = agent.trained_keywords() | {"scenario": scenario, "horizon_s": 1e6}
    env = gym.make("RanSliceQuota-v0", **options).unwrapped
    steps = [env.reset(seed=1)[1]]
    steps += [env.step(agent.act(env.snapshot())[0])[4] for _ in range(_STEPS)]
    with tempfile.TemporaryDirectory() as folder:
        names = policies.export_agent(agent, Path(folder, "agent.onnx"), scenario)["inputs"]
        kept = (names.keys() - {"memory"}) | {"min_ratio", "max_ratio"}
        np.savez(Path(folder, "steps"), **{k: np.float32([s[k] for s in steps]) for k in kept})
        print(f"{name}, {len(env.network.scenario.cells)} cells:", end=" ", flush=True)
        subprocess.run([python, "-I", "-c", _REPLAY], cwd=folder, check=True)


if __name__ == "__main__":
    replay(sys.argv[1], "pretrained", "city-services")
    replay(sys.argv[1], "generalist", unseen_networks([])[-1])
