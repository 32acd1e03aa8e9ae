"""SB3 trains one policy for all cells of hex-7. Each cell sees only its own flows.

Usage: python examples/shared_policy.py [STEPS]
"""

import sys

from stable_baselines3 import PPO

import policies
from ranslice_gym.sb3 import RanSliceVecEnv, VecSharedPolicy

if __name__ == "__main__":
    envs = VecSharedPolicy(RanSliceVecEnv(32, "hex-7", action_mode="sets", bandit=True))
    model = PPO(
        "MlpPolicy", envs, n_steps=32, batch_size=512, n_epochs=4, learning_rate=2e-3, seed=0
    )
    # SB3 counts a step for each cell.
    model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 500_000)
    for score in policies.evaluate("hex-7", ["random", "lt", model], flows=50_000):
        print(f"{score.policy}: isolation cost {score.isolation_cost:.3f} ({score.method})")
