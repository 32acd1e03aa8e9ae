"""A reward of one's own, which charges for flows in the network and for channels that are on."""

import gymnasium as gym

import policies
from ranslice_gym import Transition


def delay_and_energy(step: Transition) -> float:
    # Steps differ in length, so a cost per second must be multiplied by the duration.
    return -step.dt * (step.flows.sum() + 0.5 * step.active.sum())


if __name__ == "__main__":
    env = gym.make("RanSlice-v0", reward=delay_and_energy)
    for name in ("random", "lt"):
        policy, total, truncated = policies.load_policy(name, "paper-single"), 0.0, False
        env.reset(seed=0)
        while not truncated:
            _, reward, _, truncated, _ = env.step(policy.act(env.unwrapped.snapshot())[0])
            total += reward
        print(f"{name}: return {total:.0f}")
