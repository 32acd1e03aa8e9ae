"""Stable-Baselines3's algorithms with their default settings, on 32 environments at once."""

from stable_baselines3 import PPO, SAC

ENVIRONMENTS = 32


def _entry(algorithm, policy: str):
    def train(make_env, steps, seed):
        envs = make_env(ENVIRONMENTS, sb3=True)
        return algorithm(policy, envs, seed=seed, device="cpu").learn(steps)

    return train


ppo = _entry(PPO, "MlpPolicy")
sac = _entry(SAC, "MlpPolicy")
