"""A run's settings: from the keywords of `train`, with the files that they name."""

import hashlib
import inspect
import json
import os
import shlex
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from analytic import InputError, Network, Scenario, built_in_scenarios, load_scenario
from analytic.network.scenario.loading import table_digest
from analytic.tables.reading import split_reading
from policies.loading import keywords_for, selected_toolkit
from policies.registry import DEFAULT_TOOLKIT
from policies.toolkit.config import Keywords, TrainingConfig
from policies.user_code import reward_function
from ranslice_gym.settings import Problem, Run
from ranslice_gym.sim.setup import FlowModel
from ranslice_gym.sub_environment import plain
from ranslice_gym.traffic.measured_load import measured_loads

_PLAIN = (bool, int, float, str)


def normalised(settings: Keywords) -> dict[str, Any]:
    """In plain JSON types but for a reward function, with paths that hold from any folder."""
    kept = plain({name: value for name, value in settings.items() if name != "measured_load"})
    sizes = FlowModel(flow_sizes=kept.get("flow_sizes", FlowModel.flow_sizes))
    scheduler = reward_function(kept.get("flow_scheduler"), "flow_scheduler")
    if sizes.distributions or callable(scheduler) or not isinstance(kept.get("arrivals", ""), str):
        raise InputError(
            "a run must store its settings, so its arrivals must be a file, and its flow_sizes and "
            "flow_scheduler names. Or train in the environment with any library."
        )
    if loads := measured_loads(settings.get("measured_load")):
        kept["measured_load"] = plain(loads)
    return with_paths(kept, lambda path: str(Path(path).expanduser().resolve()))


def with_paths(settings: Keywords, change: Callable[[str], str]) -> dict[str, Any]:
    """A copy in which each file's path is changed. A `scenario` among them is a mapping."""
    moved, reward = dict(settings), settings.get("reward")
    if moved.get("measured_load"):
        moved["measured_load"] = [m | {"path": change(m["path"])} for m in moved["measured_load"]]
    if isinstance(moved.get("arrivals"), str):
        moved["arrivals"] = change(moved["arrivals"])
    if isinstance(reward, str) and (parts := reward.rpartition(":"))[0].endswith(".py"):
        moved["reward"] = f"{change(parts[0])}:{parts[2]}"
    if (area := moved.get("scenario", {}).get("area", {})).get("gains"):
        moved["scenario"] = moved["scenario"] | {"area": area | {"gains": change(area["gains"])}}
    return moved


def digest_of(path: str) -> str:
    return table_digest(Path(path))


def digests(settings: Keywords) -> dict[str, str]:
    """Of each file, by its path."""
    by_path: dict[str, str] = {}
    with_paths(settings, lambda path: by_path.setdefault(path, digest_of(path)))
    return by_path


def stored(settings: Keywords, change: Callable[[str], str]) -> dict[str, Any]:
    """As JSON: with other paths, a function by its name and digest, and no folder of an agent."""
    kept = with_paths(settings, change)
    if callable(function := kept.get("reward")):
        name = getattr(function, "__name__", type(function).__name__)
        kept["reward"] = {"function": name, "sha256": _function_digest(function)}
    if kept.get("start_from"):
        kept["start_from"] = Path(kept["start_from"]).name
    return kept


def relative_to(folder: Path, path: str) -> str:
    try:
        return Path(os.path.relpath(path, folder.resolve())).as_posix()
    except ValueError:
        # It is on another drive.
        return Path(path).name


def found_again(folder: Path, name: str, digest: str | None) -> str:
    """The file that a run stored under this name: from its folder, or else in the current one."""
    places = [folder / name, Path(Path(name).name)]
    places = [path.resolve() for path in places if split_reading(path)[0].is_file()]
    for path in map(str, places):
        if digest in (None, digest_of(path)):
            return path
    fault = f"{places[0]} has changed since" if places else f"{name} is no longer there"
    raise InputError(
        f"{folder}: the run depends on a file, and {fault}. Name the file that it was trained "
        "with, wherever that is now, or start another run."
    )


def _function_digest(function: object) -> str:
    """Of its code, and the numbers and texts that it was given or refers to."""
    if isinstance(function, partial):
        parts: list[object] = [_function_digest(function.func), function.args, function.keywords]
    else:
        code = function if inspect.isroutine(function) else type(function).__call__
        values = dict(getattr(getattr(function, "__self__", function), "__dict__", {}))
        try:
            outer = inspect.getclosurevars(code)
            values |= {**outer.globals, **outer.nonlocals}
            body = code.__code__
            constants = [part for part in body.co_consts if isinstance(part, _PLAIN)]
            source: object = body.co_code, body.co_names, code.__defaults__, *constants
        except (TypeError, AttributeError):
            source = getattr(code, "__qualname__", "")
        numbers = {k: v for k, v in values.items() if isinstance(v, _PLAIN)}
        parts = [source, sorted(numbers.items())]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def default_scenario(keywords: Keywords) -> str:
    return (selected_toolkit(keywords) or DEFAULT_TOOLKIT).training_scenario


def config_for(network: Network, keywords: Keywords) -> TrainingConfig:
    toolkit = selected_toolkit(keywords) or DEFAULT_TOOLKIT
    given = keywords_for(toolkit, keywords)
    implied = selected_toolkit(toolkit.config_type.defaults) or DEFAULT_TOOLKIT
    if implied is not toolkit:
        given["task"] = toolkit.task_type.name
    # Random layouts each state their own model.
    is_stated = network.scenario.fidelity or given.get("random_layouts")
    if toolkit.fidelity != "averaged" and not is_stated:
        given.setdefault("fidelity", toolkit.fidelity)
    return toolkit.config_type(toolkit.task_type, network, given)


def scoring_keywords(config: TrainingConfig) -> dict[str, object]:
    """Those of `evaluate` that give the task and the traffic of a run."""
    settings = {key: value for key, value in config.settings.items() if value is not None}
    if "load_profile" in settings:
        settings["horizon_s"] = config.options.traffic.horizon_s
    else:
        settings.pop("horizon_s", None)
    if "best-static" not in config.baselines():
        del settings["reward"]
    return {name: settings[name] for name in Problem.declared if name in settings}


def command(config: TrainingConfig) -> str:
    """The command that repeats the run, but for a measured load, which is listed beside it.

    Files stand by their names alone, and a scenario that is not built in as scenario.toml.
    """
    scenario = config.network.scenario
    is_built_in = scenario.name in built_in_scenarios() and load_scenario(scenario.name) == scenario
    words = ["ranslice", "train", scenario.name if is_built_in else "scenario.toml"]
    for name, value in stored(config.settings, lambda path: Path(path).name).items():
        flag = Run.declared[name].flag
        is_usual = name not in ("seed", "period_s") and value == config.defaults.get(name)
        if name == "reward" and isinstance(value, dict):
            value = f"rewards.py:{value['function']}"
        if value is True:
            words.append(flag)
        elif name != "measured_load" and not is_usual:
            parts = value.items() if isinstance(value, dict) else [("", value)]
            for key, part in parts:
                words += [flag, (f"{key}=" if key else "") + _as_text(name, part)]
    return shlex.join(words)


def _as_text(name: str, value: Any) -> str:
    if name == "load_profile":
        steps = value if isinstance(value[0], list) else [value]
        return ",".join(f"{time_s}:{factor}" for time_s, factor in steps)
    if isinstance(value, list):
        return ",".join(map(str, value))
    return value if isinstance(value, str) else json.dumps(value)


def with_old_defaults(settings: Keywords, scenario: Scenario) -> dict[str, Any]:
    """Every task had the averaged model, every measured load was scaled, and caps were free."""
    meant, toolkit = dict(settings), selected_toolkit(settings)
    if toolkit and toolkit.fidelity != "averaged" and not scenario.fidelity:
        meant.setdefault("fidelity", "averaged")
    old: dict[str, object] = {"cap_price": 0.0} if meant.get("reward") == "sla" else {}
    old |= {"caution": 0.7, "width": 48} if meant.get("random_layouts") else {}
    if old and meant.get("algo") == "branch-pi":
        meant["hyperparameters"] = old | (meant.get("hyperparameters") or {})
    if loads := meant.get("measured_load"):
        meant["measured_load"] = [
            m if m["peak_utilisation"] or m.get("scale_each") else {"scale": "stated"} | m
            for m in loads
        ]
    return meant
