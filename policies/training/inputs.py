"""The files and the code that a run depends on, known by their content rather than their place."""

import hashlib
import inspect
import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from analytic.core.errors import InputError
from analytic.scenario.loading import table_digest
from analytic.tables.reading import split_reading
from ranslice_gym.specs import plain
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
