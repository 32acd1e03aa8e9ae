"""Train with plain SB3 and subprocesses, then score the model exactly.

Usage: python examples/sb3_script.py [STEPS]
"""

import sys

from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv

import policies

if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 300_000
    # The module's name before the id makes each subprocess import it.
    envs = make_vec_env(
        "ranslice_gym:RanSlice-Congested-v0",
        n_envs=2,
        seed=0,
        env_kwargs={"reward": "lt"},
        vec_env_cls=SubprocVecEnv,
    )
    # A shaped reward credits an action at once, so it needs no discount.
    settings = {"gamma": 0.0, "batch_size": 512, "n_epochs": 4, "learning_rate": 1e-3, "seed": 0}
    model = PPO("MlpPolicy", envs, policy_kwargs={"log_std_init": -1}, device="cpu", **settings)
    model.learn(steps)
    for score in policies.evaluate("congested", ["lt", model]):
        print(f"{score.policy}: isolation cost {score.isolation_cost:.3f} ({score.method})")
    envs.close()
