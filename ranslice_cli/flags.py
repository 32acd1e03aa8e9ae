"""A command's flags from the settings of its function, and that function's keywords from them."""

import inspect
import json
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import wraps
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ranslice_cli.terminal import print_json


def _settings_alone() -> ModuleType:
    """`ranslice_gym.settings` without its package, which would load numba for a mere --help."""
    path = Path(__file__).parents[1] / "ranslice_gym" / "settings.py"
    loader = SourceFileLoader("ranslice_cli._settings", str(path))
    module = sys.modules[loader.name] = ModuleType(loader.name)
    module.__file__ = loader.path
    loader.exec_module(module)
    return module


if TYPE_CHECKING:
    from analytic import Scenario
    from ranslice_gym import MeasuredLoad
    from ranslice_gym import settings as settings
else:
    settings = _settings_alone()
setting = settings.setting

_POLICY_FORMS = (
    "random, lt (the lookup table), exhaustive, max-weight, local-search, optimal, "
    "least-interfered, best-static, pretrained, generalist, "
    "an agent's folder, a table file, or file.py:Name; in the control task also static, "
    "proportional and lookahead; in the quota task static, hard, best-static, "
    "proportional, back-off and optimal"
)
SCENARIO_HELP = "A built-in name (see: ranslice scenario list) or a TOML file."

ScenarioName = Annotated[str, Argument(metavar="SCENARIO", help=SCENARIO_HELP)]
Policies = Annotated[
    list[str] | None,
    Option(
        "--policy", metavar="P", help=f"{_POLICY_FORMS}. Repeat to compare; default random and lt."
    ),
]
OnePolicy = Annotated[str, Option("--policy", metavar="P", help=f"{_POLICY_FORMS}.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Also draw a plot: .png, .svg or .pdf.")]
Force = Annotated[bool, Option("--force", help="Replace outputs that exist.")]
# By the first word of a setting's type. Any other is text.
_FLAG_TYPES = {"bool": bool, "int": int, "float": float, "File": Path}


class Json(settings.Settings):
    as_json: bool = setting(flag="--json")
    """Print one JSON document."""


class Radio(settings.Settings):
    power_dbm: float = setting()
    """Override the power of every base station, in dBm."""
    noise_rise_db: float = setting()
    """Override the noise rise, in dB."""


class Overrides(Radio):
    loads: str = setting(flag="--load", value="PROVIDER=RATE")
    """Override a provider's flows per second."""
    gnb: str = setting(value="NAME")
    """Quota task: override whose rule shares a cell, "standard" or "srsran"."""


class Reading(settings.Settings):
    sheet: str = setting(value="NAME")
    """The sheet of a workbook, by name or number."""
    encoding: str = setting(value="E")
    """The file's text encoding, such as cp1251."""
    date_order: str = setting(value="ORDER")
    """dmy, mdy or ymd. Default: what gives even steps."""
    decimal_mark: str = setting(value="MARK")
    """The file's decimal mark, "." or ","."""


class LoadFile(Reading):
    """Arguments of `MeasuredLoad` that say what its file holds."""

    time_column: str = setting(value="COLUMN")
    """The measured load's dates. A+B adds a column of hours."""
    volume_unit: str = setting(value="U")
    """Its unit, such as GB or Mbit/s. Default: the column's."""
    cell_column: str = setting(value="COLUMN")
    """Its cells. A+B joins two, and "" adds up."""
    slice_column: str = setting(value="COLUMN")
    """Its slices, likewise."""
    match: str = setting(value="THEIRS=OURS")
    """The scenario's name for one of those."""
    where: str = setting(value="COLUMN=VALUE")
    """Keep these rows of it."""
    sum_rows: bool = setting(flag="--sum")
    """Add up its rows of one time, cell and slice."""
    cumulative: bool = setting(flag="--cumulative/--no-cumulative")
    """Whether its volumes are counters that only rise. Default: by the values."""
    blanks: str = setting(value="HOW")
    """Its gaps: zero, or fill. Default: leave long ones out."""
    days: str = setting(value="DAYS")
    """Use only these days of it, such as "1-4"."""


class Measured(LoadFile):
    """All that goes with --measured-load."""

    volume_column: str = setting(value="[NAME=]COLUMN")
    """The measured load's volumes: for all traffic, or for the named provider or cell."""
    peak_utilisation: float = setting(value="U")
    """Its peak, over the interference-free capacity."""
    scale: str = setting(value="X")
    """A factor on its bits, or "stated" for the scenario's load."""
    scale_each: bool = setting()
    """Scale each of its cells and slices on its own."""
    speed_up: float = setting(value="X")
    """Its seconds per simulated second. Default: 120."""
    shift: str = setting(value="NAME=HOURS")
    """Make a provider's or a cell's load come later."""


def with_flags(
    *groups: type[settings.Settings],
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the groups' flags, which it gets as `Flags` in its first argument."""
    if any("measured_load" in group.declared for group in groups):
        groups += (Measured,)
    declared = {
        name: entry
        for group in groups
        for name, entry in group.declared.items()
        if name not in group.python_only
    }
    flags = {name: _parameter(entry) for name, entry in declared.items()}

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command)
        def collected(**arguments: object) -> None:
            values = {name: arguments.pop(name) for name in flags}
            given = {k: v for k, v in values.items() if v not in (flags[k].default, [], ())}
            command(Flags(given), **arguments)

        _, *parameters = *inspect.signature(command).parameters.values(), *flags.values()
        vars(collected)["__signature__"] = inspect.Signature(parameters)
        collected.__annotations__ = {each.name: each.annotation for each in parameters}
        return collected

    return decorate


def _parameter(entry: settings.Setting) -> inspect.Parameter:
    kind: type = _FLAG_TYPES.get(entry.hint.split()[0], str)
    text = " ".join(entry.help.partition("\n\n")[0].split())
    text = re.sub(r"`(\w+)`", lambda name: settings.SETTINGS[name[1]].flag, text)
    if "=" in entry.metavar or entry.hint == "list[str]":
        kind, text = list[str], f"{text} Repeat for several."
    elif "|" in entry.metavar:
        kind = str
    default = False if kind is bool and "/" not in entry.flag else entry.default
    metavar = entry.metavar or {int: "N", Path: "FILE"}.get(kind)
    option = Option(entry.flag, help=text, metavar=metavar)
    hint = Annotated[kind | None if default is None else kind, option]  # type: ignore[valid-type]
    place = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(entry.keyword, place, default=default, annotation=hint)


class Flags:
    """The flags of a command's groups that were given, by keyword."""

    def __init__(self, given: dict[str, Any]) -> None:
        self.as_json, self.given = given.pop("as_json", False), given

    def show(self, document: Mapping[str, object], view: Callable[..., None], *of: object) -> None:
        """Print a result as JSON if that was asked for, and else as the view of some arguments."""
        if self.as_json:
            print_json(document)
        else:
            view(*of)

    def scenario(self, name: str) -> "Scenario":
        """With the overrides."""
        from analytic import load_scenario

        radio = {key: self.given.get(key) for key in (*Radio.declared, "gnb")}
        return load_scenario(name, loads=_by_name("loads", self.given), **radio)

    def keywords(self, scenario: "Scenario | None" = None) -> dict[str, Any]:
        """For the Python function. A measured load's names are those of the scenario."""
        from analytic.tables.reading import with_reading

        given, others = self.given, Overrides.declared | Measured.declared
        keywords = {name: value for name, value in given.items() if name not in others}
        if "measured_load" in given:
            keywords["measured_load"] = _measured_loads(scenario, given)
        else:
            for name in given.keys() & Measured.declared.keys():
                flag = Measured.declared[name].flag.partition("/")[0]
                if name not in Reading.declared:
                    raise mistake(f"{flag} needs --measured-load.")
                if "arrivals" not in given:
                    raise mistake(f"{flag} needs --measured-load or --arrivals.")
        if "arrivals" in given:
            reading = {name: given.get(name) for name in Reading.declared}
            keywords["arrivals"] = with_reading(given["arrivals"], **reading)
        for name in given.keys() & _BY_NAME.keys() - others.keys():
            values = _by_name(name, given)
            keywords[name] = values.get("", values)
        for name in given.keys() & {"observed_reports", "scheduler_choices"}:
            keywords[name] = given[name].replace(",", " ").split()
        if "trace_start_s" in given:
            keywords["trace_start_s"] = _plain(given["trace_start_s"])
        return keywords


def mistake(message: str) -> Exception:
    from analytic import InputError

    return InputError(message)


def pairs(flag: str, form: str, given: Iterable[str] | None) -> dict[str, list[str]]:
    """From KEY=VALUE entries, in which a key may come again."""
    values: dict[str, list[str]] = {}
    for text in given or ():
        key, equals, value = text.partition("=")
        if not (equals and key.strip()):
            raise mistake(f"{flag} {text}: expected {form}.")
        values.setdefault(key.strip(), []).append(value)
    return values


def single_pairs(flag: str, form: str, given: Iterable[str] | None) -> dict[str, str]:
    values = pairs(flag, form, given)
    for key in values:
        if len(values[key]) > 1:
            raise mistake(f"{flag} is given twice for {key}.")
    return {key: value for key, (value,) in values.items()}


def load_arguments(given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `MeasuredLoad` that flags of the same name give."""
    names = Measured.declared.keys() - {"volume_column", "shift"}
    arguments = {name: value for name, value in given.items() if name in names}
    with suppress(KeyError, ValueError):
        arguments["scale"] = float(arguments["scale"])
    match = single_pairs("--match", "THEIRS=OURS, such as Cell_17=site1-1", given.get("match"))
    where = pairs("--where", "COLUMN=VALUE, such as band=B3", given.get("where"))
    return arguments | {"where": where, "match": {name: match[name].strip() for name in match}}


def _measured_loads(scenario: "Scenario | None", given: Mapping[str, Any]) -> "list[MeasuredLoad]":
    """Once a provider or a cell is named, any scaling is done for each on its own."""
    from analytic.core.errors import check_choice
    from analytic.network.scenario.schema import speller
    from ranslice_gym import MeasuredLoad

    if scenario is None:
        raise mistake("--measured-load needs the scenario to be named.")
    kinds = {cell.name: "cell" for cell in scenario.cells}
    kinds |= {provider.name: "provider" for provider in scenario.providers}

    column_of, hours = (_by_name(key, given, speller(kinds)) for key in ("volume_column", "shift"))
    for flag, values in ("--volume-column", column_of), ("--shift", hours):
        for name in filter(None, values):
            check_choice(f"provider or cell in {flag}", name, kinds)
    names = [name for name in column_of | hours if name]
    if names and ("" in column_of or not column_of):
        # Where two loads apply the later holds, so those that stand for the default come first.
        providers = [provider.name for provider in scenario.providers]
        is_contested = any(kinds[name] == "cell" for name in names)
        names = [name for name in providers if not (is_contested and name in column_of)] + names
    for name in filter(None, hours):
        if column_of and not column_of.keys() & {name, ""}:
            raise mistake(f"--shift: {name} has no --volume-column.")
    return [
        MeasuredLoad(
            given["measured_load"],
            column_of.get(name, column_of.get("")),
            **load_arguments(given) | dict[str, Any]({kinds[name]: name} if name else {}),
            shift_h=hours.get(name, hours.get("", 0.0)),
        )
        for name in dict.fromkeys(names or [""])
    ]


def _by_name(
    keyword: str, given: Mapping[str, Any], spelled: Callable[[str], str] = str
) -> dict[str, Any]:
    """From a flag's NAME=VALUE entries. A value with no name is for all, and stands under ""."""
    declared, entries, values = settings.SETTINGS[keyword], given.get(keyword, ()), {}
    convert, form = _BY_NAME[keyword]
    # Only a measured load can have a value for all beside those for some.
    is_for_all = keyword in Measured.declared or (declared.metavar[0] == "[" and len(entries) == 1)
    for entry in entries:
        stated, _, value = (part.strip() for part in entry.rpartition("="))
        try:
            if (name := spelled(stated)) in values or not (name or is_for_all):
                raise ValueError(entry)
            values[name] = convert(value)
        except ValueError:
            message = f"{declared.flag} {entry}: expected {form}, with each name once."
            raise mistake(message) from None
    return values


def _plain(text: str) -> object:
    """A number, true, false or null, or else the text."""
    for read in json.loads, float, {"True": True, "False": False, "None": None}.__getitem__:
        with suppress(ValueError, KeyError):
            return read(text)
    return text


def _steps(text: str) -> list[list[float]]:
    steps = (step.split(":") for step in text.split(","))
    return [[float(time_s), float(factor)] for time_s, factor in steps]


_BY_NAME: dict[str, tuple[Callable[[str], object], str]] = {
    "loads": (float, "PROVIDER=RATE, such as sp1=4.5"),
    "volume_column": (str, "one column for all traffic, or NAME=COLUMN"),
    "shift": (float, "NAME=HOURS, such as video=6"),
    "min_channels": (int, "one number, or SLICE=N"),
    "max_channels": (int, "one number, or SLICE=N"),
    "load_profile": (_steps, "steps such as 0:1,100:2, or PROVIDER=STEPS"),
    "hyperparameters": (_plain, "NAME=VALUE, such as gamma=0.9"),
}
