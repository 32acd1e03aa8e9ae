"""From the keywords of `train` to a run's config, and back to a command."""

import json
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from analytic.network import Network
from analytic.scenario.loading import built_in_scenarios, load_scenario
from policies.tasks import registry
from policies.tasks.config import TrainingConfig
from policies.training.inputs import stored

_CONFIGS = [toolkit.config_type for toolkit in registry.TOOLKITS.values()]
TRAINING_KEYWORDS = tuple(
    dict.fromkeys(
        [
            *(name for config in _CONFIGS for name in config.defaults),
            *(*registry.SCORING_KEYWORDS, "trace_start_s", "hyperparameters"),
        ]
    )
)
_FLAGS = {
    "start_from": "--from",
    "horizon_s": "--seconds",
    "hyperparameters": "--hyperparameter",
}


def default_scenario(keywords: Mapping[str, Any]) -> str:
    return (registry.selected_toolkit(keywords) or registry.DEFAULT_TOOLKIT).training_scenario


def config_for(network: Network, keywords: Mapping[str, Any]) -> TrainingConfig:
    toolkit = registry.selected_toolkit(keywords) or registry.DEFAULT_TOOLKIT
    given = registry.keywords_for(toolkit, keywords)
    implied = registry.selected_toolkit(toolkit.config_type.defaults) or registry.DEFAULT_TOOLKIT
    if implied is not toolkit:
        given["task"] = toolkit.task_type.name
    # Random layouts each state their own model.
    if toolkit.fidelity != "averaged" and not (
        network.scenario.fidelity or given.get("random_layouts")
    ):
        given.setdefault("fidelity", toolkit.fidelity)
    return toolkit.config_type(toolkit.task_type, network, given)


def scoring_keywords(config: TrainingConfig) -> dict[str, Any]:
    """Those of `evaluate` that give the task and the traffic of a run."""
    settings = {key: value for key, value in config.settings.items() if value is not None}
    if "load_profile" in settings:
        settings["horizon_s"] = config.options.traffic.horizon_s
    else:
        settings.pop("horizon_s", None)
    if "best-static" not in config.baselines():
        del settings["reward"]
    return {name: settings[name] for name in registry.SCORING_KEYWORDS if name in settings}


def command(config: TrainingConfig) -> str:
    """The command that repeats the run, but for a measured load, which is listed beside it.

    Files stand by their names alone, and a scenario that is not built in as scenario.toml.
    """
    scenario = config.network.scenario
    is_built_in = scenario.name in built_in_scenarios() and load_scenario(scenario.name) == scenario
    words = ["ranslice", "train", scenario.name if is_built_in else "scenario.toml"]
    for name, value in stored(config.settings, lambda path: Path(path).name).items():
        flag = _FLAGS.get(name, "--" + name.removesuffix("_s").replace("_", "-"))
        is_usual = name not in ("seed", "period_s") and value == config.defaults.get(name)
        if name == "reward" and isinstance(value, dict):
            value = f"rewards.py:{value['function']}"
        if value is True:
            words.append(flag)
        elif name != "measured_load" and not is_usual:
            parts = value.items() if isinstance(value, dict) else [("", value)]
            for key, part in parts:
                words += [flag, f"{key}=" * bool(key) + _as_text(name, part)]
    return shlex.join(words)


def _as_text(name: str, value: Any) -> str:
    if name == "load_profile":
        steps = value if isinstance(value[0], list) else [value]
        return ",".join(f"{time_s}:{factor}" for time_s, factor in steps)
    if name == "observed_reports" and not isinstance(value, str):
        return ",".join(value)
    return value if isinstance(value, str) else json.dumps(value)
