"""Steps of any form of environment, as arrays that can be stored and compared."""

import numpy as np


def steps_of(env, count):
    """Everything that `count` steps return, by name. The actions are scores that need no seed."""
    is_sb3 = hasattr(env, "step_wait")
    shape = (env.num_envs, *env.action_space.shape) if is_sb3 else env.action_space.shape
    actions = np.sin(np.arange(count * np.prod(shape)) ** 2 % 1009).astype(np.float32)
    steps = []
    for action in actions.reshape(count, *shape):
        if is_sb3:
            observation, reward, truncated, infos = env.step(action)
            info = {key: [own[key] for own in infos] for key in ("dt", "flows")}
        else:
            observation, reward, _, truncated, info = env.step(action)
        step = {"observation": observation, "reward": reward, "truncated": truncated} | info
        steps.append({key: np.array(value) for key, value in step.items() if key[0] != "_"})
        if np.ndim(truncated) == 0 and truncated:
            env.reset()
    return {key: np.array([step[key] for step in steps]) for key in steps[0]}


def assert_same_steps(path, name, env, tolerance=1e-9):
    """`env` goes on as the arrays under `name` in the .npz at `path` say."""
    with np.load(path) as arrays:
        kept = {key.split("/")[1]: arrays[key] for key in arrays if key.startswith(f"{name}/")}
    found = steps_of(env, len(kept["reward"]))
    for key, values in kept.items():
        assert found[key].dtype == values.dtype, key
        close = max(tolerance, 1e-6 if values.dtype == np.float32 else 0)
        np.testing.assert_allclose(found[key], values, rtol=close, atol=close, err_msg=key)
