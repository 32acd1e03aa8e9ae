"""Cells that learn alone, each from its own flows and its own reward, beside the cooperative LT.

Each keeps a table of preferences and follows the policy gradient. It needs the extra `pettingzoo`.
Usage: python examples/selfish_cells.py [STEPS]
"""

import sys

import numpy as np

import policies
from ranslice_gym.multi_agent import RanSliceParallelEnv

NOISE, LEARNING_RATE, SMOOTHING = 0.3, 0.01, 0.01


def learn(env: RanSliceParallelEnv, steps: int) -> np.ndarray:
    """Mean scores by cell, flow count and channel."""
    generator, cells = np.random.default_rng(0), np.arange(3)
    means, baselines, variances = np.zeros((3, 11, 5)), np.zeros((3, 11)), np.ones((3, 11))
    observations, _ = env.reset(seed=0)
    for _ in range(steps):
        seen = cells, [int(observations[agent].sum()) for agent in env.agents]
        noise = generator.standard_normal((3, 5))
        actions = dict(zip(env.agents, (means[seen] + NOISE * noise).clip(-1, 1), strict=True))
        observations, rewards, _, _, infos = env.step(actions)
        advantages = np.array([rewards[a] / infos[a]["dt"] for a in rewards]) - baselines[seen]
        baselines[seen] += SMOOTHING * advantages
        variances[seen] += SMOOTHING * (advantages**2 + 1e-9 - variances[seen])
        means[seen] += LEARNING_RATE * noise * (advantages / np.sqrt(variances[seen]))[:, None]
        if not env.agents:
            observations, _ = env.reset()
    return means


if __name__ == "__main__":
    env = RanSliceParallelEnv("paper-single", agents="cell", observations="own", rewards="own")
    means = learn(env, int(sys.argv[1]) if len(sys.argv) > 1 else 200_000)

    def selfish(snapshot):
        return means[np.arange(3), snapshot.flows].reshape(-1, 15)

    for score in policies.evaluate("paper-single", ["random", "lt", selfish]):
        print(f"{score.policy}: isolation cost {score.isolation_cost:.3f} ({score.method})")
