"""A run's settings: from the keywords of `train`, with the files and the folder that they name."""

import hashlib
import inspect
import json
import os
import shlex
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from analytic.core.errors import InputError
from analytic.core.files import file_name
from analytic.network.network import Network
from analytic.network.scenario.loading import built_in_scenarios, load_scenario, table_digest
from analytic.network.scenario.validation import Scenario
from analytic.tables.reading import split_reading
from policies import registry
from policies.toolkit.config import TrainingConfig
from ranslice_gym.sub_environment import plain
from ranslice_gym.traffic.measured_load import measured_loads

_PLAIN = (bool, int, float, str)


def normalised(settings: Mapping[str, Any]) -> dict[str, Any]:
    """In plain JSON types but for a reward function, with paths that hold from any folder."""
    found = plain({name: value for name, value in settings.items() if name != "measured_load"})
    if loads := measured_loads(settings.get("measured_load")):
        found["measured_load"] = plain(loads)
    return with_paths(found, lambda path: str(Path(path).expanduser().resolve()))


def with_paths(settings: Mapping[str, Any], change: Callable[[str], str]) -> dict[str, Any]:
    """A copy in which each file's path is changed. A `scenario` among them is a mapping."""
    found, reward = dict(settings), settings.get("reward")
    if found.get("measured_load"):
        found["measured_load"] = [m | {"path": change(m["path"])} for m in found["measured_load"]]
    if isinstance(found.get("arrivals"), str):
        found["arrivals"] = change(found["arrivals"])
    if isinstance(reward, str) and (parts := reward.rpartition(":"))[0].endswith(".py"):
        found["reward"] = f"{change(parts[0])}:{parts[2]}"
    if (area := found.get("scenario", {}).get("area", {})).get("gains"):
        found["scenario"] = found["scenario"] | {"area": area | {"gains": change(area["gains"])}}
    return found


def digest_of(path: str) -> str:
    return table_digest(Path(path))


def digests(settings: Mapping[str, Any]) -> dict[str, str]:
    """Of each file, by its path."""
    found: dict[str, str] = {}
    with_paths(settings, lambda path: found.setdefault(path, digest_of(path)))
    return found


def stored(settings: Mapping[str, Any], change: Callable[[str], str]) -> dict[str, Any]:
    """As JSON: with other paths, a function by its name and digest, and no folder of an agent."""
    found = with_paths(settings, change)
    if callable(function := found.get("reward")):
        name = getattr(function, "__name__", type(function).__name__)
        found["reward"] = {"function": name, "sha256": _function_digest(function)}
    if found.get("start_from"):
        found["start_from"] = Path(found["start_from"]).name
    return found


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


def _function_digest(function: Any) -> str:
    """Of its code, and the numbers and texts that it was given or refers to."""
    if isinstance(function, partial):
        parts = [_function_digest(function.func), function.args, function.keywords]
    else:
        code = function if inspect.isroutine(function) else type(function).__call__
        values = dict(getattr(getattr(function, "__self__", function), "__dict__", {}))
        try:
            outer = inspect.getclosurevars(code)
            values |= {**outer.globals, **outer.nonlocals}
            source: Any = code.__code__.co_code, code.__code__.co_names, code.__defaults__
            source += tuple(own for own in code.__code__.co_consts if isinstance(own, _PLAIN))
        except (TypeError, AttributeError):
            source = getattr(code, "__qualname__", "")
        numbers = {k: v for k, v in values.items() if isinstance(v, _PLAIN)}
        parts = [source, sorted(numbers.items())]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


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


RUNS_FOLDER = Path("runs")
RESULTS, CURVE, PLOT = "results.json", "learning_curve.csv", "learning_curve.png"
_RUN_FILES = ("agent.json", "weights.safetensors", RESULTS, CURVE, PLOT, "tensorboard/events.out.*")


def claim_folder(config: TrainingConfig) -> Path:
    """Making the folder claims it, so runs that start together get one each."""
    names = _folder_names(config, config.label)
    while True:
        try:
            (folder := next(names)).mkdir(parents=True)
        except FileExistsError:
            continue
        except OSError as error:
            raise InputError(f"{folder}: cannot be written: {error.strerror}.") from None
        return folder


def latest_folder(config: TrainingConfig, is_algo_stated: bool) -> Path:
    # A run of the first release is under "ppo", which was then always the default.
    earlier = [] if is_algo_stated else [config.label.replace(config.algo, "ppo")]
    for label in config.label, *earlier:
        if found := list(takewhile(Path.exists, _folder_names(config, label))):
            return found[-1]
    return next(_folder_names(config, config.label))


def clear_folder(folder: Path, patterns: tuple[str, ...] = _RUN_FILES) -> None:
    for pattern in patterns:
        for stale in folder.glob(pattern):
            stale.unlink()


def _folder_names(config: TrainingConfig, label: str) -> Iterator[Path]:
    stem = f"{file_name(config.network.scenario.name)}-{label}-seed{config.seed}"
    return (RUNS_FOLDER / (f"{stem}-{number}" if number > 1 else stem) for number in count(1))


def with_old_defaults(settings: Mapping[str, Any], scenario: Scenario) -> dict[str, Any]:
    """Every task had the averaged model, and every measured load was scaled."""
    found, toolkit = dict(settings), registry.selected_toolkit(settings)
    if toolkit and toolkit.fidelity != "averaged" and not scenario.fidelity:
        found.setdefault("fidelity", "averaged")
    if loads := found.get("measured_load"):
        found["measured_load"] = [
            own if own["peak_utilisation"] or own.get("scale_each") else {"scale": "stated"} | own
            for own in loads
        ]
    return found
