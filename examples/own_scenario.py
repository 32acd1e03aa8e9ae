"""Score policies on a scenario of one's own, and register it as an environment."""

from pathlib import Path

import gymnasium as gym

import policies

CAMPUS = str(Path(__file__).with_name("campus.toml"))

gym.register(
    "Campus-v0",
    entry_point="ranslice_gym:RanSliceEnv",
    vector_entry_point="ranslice_gym:RanSliceVectorEnv",
    kwargs={"scenario": CAMPUS},
)

if __name__ == "__main__":
    print(gym.make("Campus-v0").action_space)
    for score in policies.evaluate(CAMPUS, ["random", "lt", "optimal"]):
        print(f"{score.policy}: isolation cost {score.isolation_cost:.3f} ({score.method})")
