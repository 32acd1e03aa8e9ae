"""Find, read and save scenarios, with errors in the file's own terms."""

import hashlib
import os
import re
import reprlib
import tomllib
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import tomli_w
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from analytic.core.errors import InputError, ResultWarning, ScenarioError, unknown_name
from analytic.core.files import check_output, read_bytes, read_text, write_whole
from analytic.network.scenario import schema
from analytic.network.scenario.link_curves import BUILT_IN_CURVES, read_curve
from analytic.network.scenario.shorthands import place_of, radio_tables
from analytic.network.scenario.validation import Scenario, ignored_settings
from analytic.tables.reading import split_reading

ScenarioSource = str | os.PathLike[str] | Mapping[str, object] | Scenario

_MAX_FILE_BYTES = 1_000_000
MAX_GAIN_FILE_BYTES = 200_000_000
# A key of over 32 dotted parts. The parser's time and memory grow with the square of their number.
_KEY_PART = r"""(?:[\w-]++|"(?:\\.|[^"\n])*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+"""
_DEEP_KEY = re.compile(rf"(?:^[ \t\[]*+|[{{,][ \t]*+)(?:{_KEY_PART}){{32}}", re.MULTILINE)
_BUILT_IN_FOLDER = Path(__file__).parent / "builtin"
_MOST_FAULTS = 5
_TABLES: dict[str, type[BaseModel]] = {
    "radio": schema.Radio,
    "area": schema.Area,
    "origin": schema.Origin,
    "cells": schema.Cell,
    "providers": schema.Provider,
    "hot_spots": schema.HotSpot,
    "slices": schema.Slice,
}
_EXPECTED = {
    "tuple_type": "a list",
    "model_type": "a table",
    "mapping_type": "a table",
    "dict_type": "a table",
    "string_type": "text",
    "float_type": "a number",
    "float_parsing": "a number, with a decimal point and no unit",
    "finite_number": "a finite number",
    "int_type": "a whole number",
    "int_parsing": "a whole number",
    "int_from_float": "a whole number",
}


def built_in_scenarios() -> tuple[str, ...]:
    """Name the scenarios that ship with the package.

    Returns:
        The names, sorted. Each serves wherever a scenario is asked for.

    Example:
        >>> from analytic import built_in_scenarios
        >>> "paper-single" in built_in_scenarios()
        True
    """
    return tuple(sorted(path.stem for path in _BUILT_IN_FOLDER.glob("*.toml")))


def load_scenario(
    source: ScenarioSource,
    *,
    loads: Mapping[str, float] | None = None,
    power_dbm: float | None = None,
    noise_rise_db: float | None = None,
    gnb: str | None = None,
    max_delay_s: Mapping[str, float | None] | None = None,
    min_throughput_mbps: Mapping[str, float | None] | None = None,
) -> Scenario:
    """Load and validate a scenario: a radio network, its slices and their traffic.

    Args:
        source: A built-in name, the path of a TOML file, a mapping with its keys, or a `Scenario`.
        loads: Arrival rates in flows per second, by provider, to replace the scenario's. By default
            none is replaced.
        power_dbm: The transmit power of every base station, in dBm. By default the scenario's.
        noise_rise_db: What is added to the thermal noise, in dB. By default the scenario's.
        gnb: Whose rule shares a cell, "standard" or "srsran". By default the scenario's.
        max_delay_s: That part of the service-level agreement, by provider. None removes it. By
            default the scenario's.
        min_throughput_mbps: The other part, in the same form. By default the scenario's.

    Returns:
        The scenario, frozen.

    Raises:
        ScenarioError: If it cannot be read or is not valid, with the fault's place and cause.

    Example:
        >>> from analytic import load_scenario
        >>> load_scenario("paper-single", loads={"sp1": 4}).providers[0].arrival_rate
        4.0
    """
    scenario = _load(source)
    by_provider = {
        "load": loads,
        "max_delay_s": max_delay_s,
        "min_throughput_mbps": min_throughput_mbps,
    }
    radio = {"noise_rise_db": noise_rise_db, "gnb": gnb}
    radio = {key: value for key, value in radio.items() if value is not None}
    if not any(by_provider.values()) and power_dbm is None and not radio:
        return scenario
    document = scenario.to_mapping()
    providers = {provider["name"]: provider for provider in document["providers"]}
    spelt = schema.speller(providers)
    for key, values in by_provider.items():
        for given, value in (values or {}).items():
            if (name := spelt(str(given))) not in providers:
                cause = unknown_name("provider", name, providers)
                raise ScenarioError(f"{scenario.name}, {key}: {cause}")
            providers[name]["arrival_rate" if key == "load" else key] = value
    if power_dbm is not None:
        document["cells"] = [cell | {"power_dbm": power_dbm} for cell in document["cells"]]
    document["radio"] |= radio
    return _validate(document, f"{scenario.name}, as overridden")


def save_scenario(
    scenario: ScenarioSource, out: str | os.PathLike[str], *, force: bool = False
) -> None:
    """Write a scenario as a TOML file, as `ranslice scenario new` does.

    Args:
        scenario: A built-in name, a TOML file's path, a mapping with its keys, or a `Scenario`.
        out: The file to write.
        force: Replace the file if it exists.

    Raises:
        InputError: If the scenario is not valid, or the file exists or cannot be written.

    Example:
        >>> from analytic import hexagonal_scenario, load_scenario, save_scenario
        >>> save_scenario(hexagonal_scenario(3), "grid.toml")
        >>> len(load_scenario("grid.toml").cells)
        3
    """
    path = Path(out).expanduser()
    check_output(path, force)
    write_whole(path, scenario_text(load_scenario(scenario)))


def scenario_text(scenario: Scenario) -> str:
    """The scenario as a TOML file, with a `[[table]]` for each cell, provider and slice."""
    document = scenario.to_mapping()
    lists = {key: document.pop(key) for key in ("cells", "providers", "slices")}
    tables = [(f"[{key}]", document.pop(key)) for key in ("radio", "area") if key in document]
    tables += [(f"[[{key}]]", table) for key, entries in lists.items() for table in entries]
    lines = [tomli_w.dumps(document)]
    for heading, table in tables:
        table.pop("gains_sha256", None)
        lines.append(heading)
        lines += [f"{name} = {_inline(value)}" for name, value in table.items() if value != []]
        lines.append("")
    return "\n".join(lines)


def _inline(value: object) -> str:
    """tomli_w gives each list entry a line, which would make a city's file hard to read."""
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_inline(k)} = {_inline(v)}' for k, v in value.items())} }}"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").rstrip()


def table_digest(path: Path) -> str:
    """Of any table's content, and of how it is to be read if its name says so."""
    file, reading = split_reading(path)
    stated = repr(tuple(reading)).encode() if any(reading) else b""
    return hashlib.sha256(read_bytes(file, MAX_GAIN_FILE_BYTES) + stated).hexdigest()


def by_content(scenario: Scenario) -> Scenario:
    """For comparing with one whose gain file has moved, or that states the averaged model."""
    area = scenario.area and scenario.area.model_copy(update={"gains": None})
    plain = {"format_version": schema.FORMAT_VERSION, "fidelity": scenario.fidelity or "averaged"}
    return scenario.model_copy(update={"area": area} | plain)


def _load(source: ScenarioSource) -> Scenario:
    if isinstance(source, Scenario):
        scenario = _with_link_curve(source, Path(), "scenario")
        is_pinned = not (source.area and source.area.gains) or source.area.gains_sha256
        return scenario if is_pinned else _with_gain_file(scenario, Path(), "scenario")
    if isinstance(source, Mapping):
        return _accept(source, Path(), "scenario")
    if not isinstance(source, str | os.PathLike):
        raise ScenarioError(
            f"scenario: expected a name, a path, a mapping or a Scenario, not {source!r}."
        )
    path = Path(source).expanduser()
    if source in built_in_scenarios():
        path = _BUILT_IN_FOLDER / f"{source}.toml"
    elif not (path.suffix or path.parent.name or os.path.lexists(path)):
        advice = unknown_name("scenario", source, built_in_scenarios())
        raise ScenarioError(f"{advice} Or give the path of a scenario file.")
    document = _parse(path)
    if not any(key.lower() == "name" for key in document):
        document["name"] = path.stem
    return _accept(document, path.parent, str(path))


def _accept(document: Mapping[str, object], folder: Path, origin: str) -> Scenario:
    scenario = _validate(document, origin)
    for setting in ignored_settings(scenario):
        warnings.warn(f"{origin}: {setting}", ResultWarning, stacklevel=4)
    return _with_gain_file(_with_link_curve(scenario, folder, origin), folder, origin)


def _with_link_curve(scenario: Scenario, folder: Path, origin: str) -> Scenario:
    """A curve's file gives way to its points, so that agents and caches need no path."""
    tables = radio_tables(scenario)
    for index, table in enumerate(tables):
        if not isinstance(name := table.link_curve, str) or name in BUILT_IN_CURVES:
            continue
        try:
            path = folder / Path(name).expanduser()
            if not (path.suffix or os.path.lexists(path)):
                advice = unknown_name("curve", name, BUILT_IN_CURVES)
                raise InputError(f"{advice} Or give the path of a CSV.")
            tables[index] = table.model_copy(update={"link_curve": read_curve(path)})
        except (ValueError, RuntimeError) as error:
            raise ScenarioError(f"{origin}: {place_of(table)}, link_curve: {error}") from None
        scenario = scenario.model_copy(update={"radio": tables[0], "cells": tuple(tables[1:])})
    return scenario


def _with_gain_file(scenario: Scenario, folder: Path, origin: str) -> Scenario:
    """Pin the gain file's path and content. One pinned before, in an agent, may have moved."""
    area = scenario.area
    if area is None or area.gains is None:
        return scenario
    try:
        path = (folder / Path(area.gains).expanduser()).resolve()
        digest = table_digest(path)
    except (ValueError, RuntimeError) as error:
        if area.gains_sha256:
            return scenario
        raise ScenarioError(f"{origin}: area, gains: {error}") from None
    pinned = area.model_copy(update={"gains": str(path), "gains_sha256": digest})
    return scenario.model_copy(update={"area": pinned})


def _parse(path: Path) -> dict[str, object]:
    try:
        text = read_text(path, _MAX_FILE_BYTES)
    except InputError as error:
        raise ScenarioError(str(error)) from None
    too_deep = ScenarioError(f"{path}: lists or tables are nested too deeply.")
    if _DEEP_KEY.search(text):
        raise too_deep
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise ScenarioError(f"{path}: not valid TOML: {error}.") from None


def _validate(document: Mapping[str, object], origin: str) -> Scenario:
    version = document.get("format_version")
    if isinstance(version, int) and version > schema.FORMAT_VERSION:
        raise ScenarioError(
            f"{origin}: format_version {version} is newer than this release reads "
            f"({schema.FORMAT_VERSION}). Upgrade ranslice-gym."
        )
    try:
        return Scenario.model_validate(document)
    except ValidationError as error:
        # A list whose entries failed is also reported as too short, which would mislead.
        faults = [f for f in error.errors() if f["type"] != "too_short" or len(f["input"]) == 0]
    # A misspelt key also leaves the right one missing; the misspelling is the cause.
    faults.sort(key=lambda fault: fault["type"] != "extra_forbidden")
    lines = [_describe(fault, document) for fault in faults[:_MOST_FAULTS]]
    if len(faults) > _MOST_FAULTS:
        lines.append(f"and {len(faults) - _MOST_FAULTS} more faults.")
    raise ScenarioError("\n".join(f"{origin}: {line}" for line in lines))


def _describe(fault: ErrorDetails, document: Mapping[str, object]) -> str:
    path = fault["loc"]
    if fault["type"] == "extra_forbidden":
        tables = [_TABLES[key] for key in path[:-1] if isinstance(key, str)]
        keys = (tables[-1] if tables else schema.ScenarioTables).model_fields
        path, cause = path[:-1], unknown_name("key", path[-1], keys)
    else:
        cause = _cause(fault).rstrip(".") + "."
    return f"{_place(path, document)}: {cause}" if path else cause


def _cause(fault: ErrorDetails) -> str:
    kind, context, value = fault["type"], fault.get("ctx", {}), fault["input"]
    if kind in _EXPECTED:
        return f"expected {_EXPECTED[kind]}, not {reprlib.repr(value)}"
    match kind:
        case "value_error":
            return str(context["error"])
        case "missing":
            return "missing"
        case "greater_than_equal" if context["ge"] == 0:
            return f"{value} is negative. It must be 0 or more"
        case "greater_than_equal":
            return f"{value} is too small. It must be at least {context['ge']:g}"
        case "greater_than":
            return f"{value} is too small. It must be above {context['gt']:g}"
        case "less_than_equal":
            return f"{value} is too large. The limit is {context['le']:g}"
        case "too_short" | "string_too_short":
            return "may not be empty"
        case "too_long":
            return f"{len(value):,} entries. The limit is {context['max_length']:,}"
    return fault["msg"]


def _place(path: Sequence[int | str], document: Mapping[str, object]) -> str:
    """A path such as ("slices", 1, "cell") as: slice "video", cell."""
    parts: list[str] = []
    node: object = document
    for step in path:
        node = _child(node, step)
        if isinstance(step, str):
            parts.append(step)
        elif parts[-1] in _TABLES:
            name = _child(node, "name")
            label = f'"{name}"' if isinstance(name, str) and name.isprintable() else step + 1
            parts[-1] = f"{parts[-1].removesuffix('s').replace('_', ' ')} {label}"
        else:
            parts.append(f"entry {step + 1}")
    return ", ".join(parts)


def _child(node: object, step: int | str) -> object:
    if isinstance(node, Mapping):
        return next((value for key, value in node.items() if str(key).lower() == step), None)
    if isinstance(node, list | tuple) and isinstance(step, int) and step < len(node):
        return node[step]
    return None
