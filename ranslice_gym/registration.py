"""The environment ids."""

import gymnasium as gym

from analytic.scenario_files import built_in_scenarios


def environment_id(scenario_name: str) -> str:
    return f"RanSlice-{scenario_name.title().replace('-', '')}-v0"


def register_environments() -> None:
    """`RanSlice-v0`, and one id per built-in scenario: paper-multi is `RanSlice-PaperMulti-v0`."""
    ids: dict[str, dict[str, str]] = {"RanSlice-v0": {}}
    for name in built_in_scenarios():
        ids[environment_id(name)] = {"scenario": name}
    for env_id, arguments in ids.items():
        if env_id not in gym.registry:
            gym.register(
                env_id,
                entry_point="ranslice_gym.env:RanSliceEnv",
                vector_entry_point="ranslice_gym.vector_env:RanSliceVectorEnv",
                kwargs=arguments,
            )
