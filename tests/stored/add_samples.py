"""Add the samples that are missing. It never replaces one: python -m tests.stored.add_samples"""

from importlib import import_module
from pathlib import Path

import gymnasium as gym
import numpy as np

STORED = Path(__file__).parent
PUBLIC_MODULES = (
    "analytic",
    "policies",
    "policies.suite",
    "ranslice_gym",
    "ranslice_gym.sb3",
    "ranslice_gym.multi_agent",
)
VARIANTS = {
    "sets": {"action_mode": "sets", "idle": True, "reward": "cost"},
    "placement": {"action_mode": "placement", "reward": "lt"},
    "loads": {"vary_loads": True, "observe_loads": True, "observe_channels": True},
    "flow": {"fidelity": "flow", "flow_sizes": "lognormal", "load_profile": [[1, 2]]},
}
CONTROL_VARIANTS = {
    "shares": {
        "action_mode": "shares",
        "observations": "reports",
        "report_delay": 1,
        "report_memory": 4,
    },
    "own": {"reslice": False, "reward": "sla", "period_s": 0.7, "fidelity": "flow"},
}
QUOTA_VARIANTS = {
    "discrete": {"action_mode": "discrete", "observations": "counts", "reward": "spectrum"},
    "late": {"report_delay": 1, "action_delay": 2, "report_memory": 4, "fidelity": "flow"},
}


def trajectory(env_id, options, actions=None):
    """Two short episodes. Actions are stored, since a space's sampling may change."""
    env = gym.make(env_id, horizon_s=3, **options)
    if actions is None:
        env.action_space.seed(0)
        actions = np.array(
            [
                env.action_space.sample()
                for _ in range(12 if "Control" in env_id else 35 if "Quota" in env_id else 80)
            ]
        )
    steps = [(env.reset(seed=0)[0], 0.0, 0.0, False)]
    for action in actions:
        observation, reward, terminated, truncated, info = env.step(action)
        observation = env.reset()[0] if terminated or truncated else observation
        steps.append((observation, reward, info["dt"], truncated))
    names = ("observations", "rewards", "dt", "truncated")
    recorded = dict(zip(names, map(np.array, zip(*steps, strict=True)), strict=True))
    return recorded | {"actions": actions, "spaces": f"{env.observation_space} {env.action_space}"}


def trajectory_cases():
    import_module("ranslice_gym")
    cases = {env_id: (env_id, {}) for env_id in gym.registry if env_id.startswith("RanSlice")}
    for env_id, variants in (
        ("RanSlice-v0", VARIANTS),
        ("RanSliceControl-v0", CONTROL_VARIANTS),
        ("RanSliceQuota-v0", QUOTA_VARIANTS),
    ):
        cases |= {f"{env_id}-{name}": (env_id, options) for name, options in variants.items()}
    return cases


if __name__ == "__main__":
    (STORED / "trajectories").mkdir(exist_ok=True)
    for name, case in trajectory_cases().items():
        if not (path := STORED / "trajectories" / f"{name}.npz").exists():
            np.savez_compressed(path, **trajectory(*case))
