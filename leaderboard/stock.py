"""Stable-Baselines3's algorithms with their default settings, in the forms made for them."""

import gymnasium as gym
import numpy as np
from stable_baselines3 import DQN, PPO, SAC


def ppo(make_env, steps, seed):
    return PPO("MlpPolicy", make_env(stock=True), seed=seed, device="cpu").learn(steps)


def sac(make_env, steps, seed):
    """It takes a continuous action, and updates at every step. So a run takes about 40 minutes."""
    mode = "offsets" if make_env.task.name.startswith("quota") else "scores"
    env = make_env(stock=True, action_mode=mode)
    return SAC("MlpPolicy", env, seed=seed, device="cpu").learn(steps)


def dqn(make_env, steps, seed):
    """It takes one number as its action."""
    task = make_env.task.name.partition("/")[0]
    if task == "control":
        env = Numbered(make_env(stock=True))
    else:
        env = make_env(stock=True, action_mode="discrete" if task == "quota" else "placement")
    return DQN("MlpPolicy", env, seed=seed, device="cpu").learn(steps)


class Numbered(gym.ActionWrapper):
    """A number for each combination of choices."""

    def __init__(self, env):
        super().__init__(env)
        self.action_space = gym.spaces.Discrete(env.action_space.nvec.prod())

    def action(self, action):
        return np.array(np.unravel_index(action, self.env.action_space.nvec))
