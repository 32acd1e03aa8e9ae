"""Usage: python -m benchmarks.stock [ROW...]

Stable-Baselines3's PPO with no argument but the policy's name, the environment and the seed, on the
ids that are made for it. Each row gives the median of three seeds.
"""

import statistics
import sys

import gymnasium as gym
import torch
from stable_baselines3 import PPO

import policies

STEPS, SEEDS, FLOWS, SCORING_SEED = 262_144, (0, 1, 2), 1_000_000, 20_001
# The id, the scenario, and the baseline and the optimum. The levels of ratios are steps of 50.
ROWS = {
    "bandit": ("RanSliceBandit-v0", "congested", ["lt", "optimal"], {}),
    "control": ("RanSliceControl-v1", "two-cells", ["best-static", "optimal"], {}),
    "quota": ("RanSliceQuota-v1", "two-cells", ["best-static", "optimal"], {"ratio_step": 50}),
    "bandit-hex": ("RanSliceBandit-v0", "hex-7", ["lt", "optimal"], {}),
    "control-hex": ("RanSliceControl-v1", "hex-7", ["best-static"], {}),
    "quota-sla": ("RanSliceQuota-v1", "one-gnb", ["best-static"], {}),
}


def figure(score: policies.Score) -> float:
    return score.sla_violations.value if score.sla_violations else score.isolation_cost


def in_words(score: policies.Score) -> str:
    spread = score.half_width and score.half_width.isolation_cost
    spread = score.sla_violations.half_width if score.sla_violations else spread
    return f"{score.policy} {figure(score):.4g}" + (f" ±{spread:.2g}" if spread else ", exact")


def row(name: str) -> None:
    env_id, scenario, references, keywords = ROWS[name]
    models = [
        PPO("MlpPolicy", gym.make(env_id, scenario=scenario), seed=seed).learn(STEPS)
        for seed in SEEDS
    ]
    scores = policies.evaluate(
        scenario, [*references, *models], flows=FLOWS, seed=SCORING_SEED, jobs=1, **keywords
    )
    print(env_id, scenario, "; ".join(map(in_words, scores)), flush=True)
    baseline, *others = map(figure, scores)
    median = statistics.median(others[-len(SEEDS) :])
    if "optimal" in references:
        print(f"  {(baseline - median) / (baseline - others[0]):.0%} of the gap", flush=True)
    else:
        print(f"  {median / baseline:.2f} times the baseline's", flush=True)


if __name__ == "__main__":
    # Neither changes a result, and small networks run faster so.
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)
    for name in sys.argv[1:] or ROWS:
        row(name)
