"""The flags that set up a call, each declared once. A command lists the groups that it takes."""

import inspect
import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import fields
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

_POLICY_FORMS = (
    "random, lt (the lookup table), exhaustive, max-weight, local-search, optimal, "
    "least-interfered, pretrained, generalist, "
    "an agent's folder, a table file, or file.py:Name; in the control task also static, "
    "best-static, proportional and lookahead; in the quota task static, hard, best-static, "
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
Method = Annotated[
    str, Option(metavar="M", help="auto, exact, simulation, algorithm1 or averaged-interference.")
]
Flows = Annotated[
    int | None,
    Option(
        metavar="N",
        help="Flows to simulate. Default: until the cost is known to ±1%, up to 300,000.",
    ),
]
Precision = Annotated[
    float | None,
    Option(
        metavar="H",
        help="Simulate until each paired difference is known to within ±H (95%).",
    ),
]
Seed = Annotated[int, Option(metavar="N", help="Fixes the traffic and the lookup table's ties.")]
Jobs = Annotated[int, Option(metavar="N", help="Processes to use; -1 is one per core.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use a Dask scheduler's workers.")]
StudyFolder = Annotated[Path, Option(metavar="DIR", help="The study's folder.")]
ResumeStudy = Annotated[
    bool, Option("--resume", help="Keep the finished runs in --out, and do only what is left.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON document.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Also draw a plot: .png, .svg or .pdf.")]
Csv = Annotated[Path | None, Option("--csv", metavar="FILE", help="Also write the figures as CSV.")]
Force = Annotated[bool, Option("--force", help="Replace outputs that exist.")]


if TYPE_CHECKING:
    from analytic import Scenario
    from ranslice_gym import MeasuredLoad


def pairs(flag: str, form: str, given: list[str] | None) -> dict[str, list[str]]:
    """From KEY=VALUE entries, in which a key may come again."""
    from analytic import InputError

    found: dict[str, list[str]] = {}
    for text in given or ():
        key, equals, value = text.partition("=")
        if not (equals and key.strip()):
            raise InputError(f"{flag} {text}: expected {form}.")
        found.setdefault(key.strip(), []).append(value)
    return found


def load_arguments(given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `MeasuredLoad` that flags of the same name give."""
    from analytic import InputError
    from ranslice_gym import MeasuredLoad

    found = {own.name: given[own.name] for own in fields(MeasuredLoad) if own.name in given}
    with suppress(KeyError, ValueError):
        found["scale"] = float(found["scale"])
    match = pairs("--match", "THEIRS=OURS, such as Cell_17=site1-1", given.get("match"))
    for name in (name for name in match if len(match[name]) > 1):
        raise InputError(f"--match is given twice for {name}.")
    where = pairs("--where", "COLUMN=VALUE, such as band=B3", given.get("where"))
    return found | {"where": where, "match": {name: own.strip() for name, (own,) in match.items()}}


def from_flags(scenario: "Scenario | None", given: Mapping[str, Any]) -> "list[MeasuredLoad]":
    """Once a provider or a cell is named, any scaling is done for each on its own."""
    from analytic import InputError
    from analytic.core.errors import check_choice
    from analytic.network.scenario.schema import speller
    from ranslice_gym import MeasuredLoad

    if scenario is None:
        raise InputError("--measured-load needs the scenario to be named.")
    kinds: dict[str, Any] = {cell.name: "cell" for cell in scenario.cells}
    kinds |= {provider.name: "provider" for provider in scenario.providers}

    def by_name(flag: str, entries: list[str] | None) -> dict[str, str]:
        found = {}
        for stated, _, value in (entry.rpartition("=") for entry in entries or ()):
            if name := speller(kinds)(stated.strip()):
                check_choice(f"provider or cell in {flag}", name, kinds)
            if name in found:
                raise InputError(f"{flag} is given twice for {name or 'all traffic'}.")
            found[name] = value.strip()
        return found

    column_of = by_name("--volume-column", given.get("volume_column"))
    shifts = by_name("--shift", given.get("shift"))
    try:
        hours = {name: float(text) for name, text in shifts.items()}
    except ValueError:
        raise InputError("--shift: expected NAME=HOURS, such as video=6.") from None
    names = [name for name in column_of | hours if name]
    if names and ("" in column_of or not column_of):
        # Where two loads apply the later holds, so those that stand for the default come first.
        providers = [provider.name for provider in scenario.providers]
        is_contested = any(kinds[name] == "cell" for name in names)
        names = [own for own in providers if not (is_contested and own in column_of)] + names
    if unread := [
        name for name in hours if name and column_of and not column_of.keys() & {name, ""}
    ]:
        raise InputError(f"--shift: {unread[0]} has no --volume-column.")
    return [
        MeasuredLoad(
            given["measured_load"],
            column_of.get(name, column_of.get("")),
            **load_arguments(given) | dict[str, Any]({kinds[name]: name} if name else {}),
            shift_h=hours.get(name, hours.get("", 0.0)),
        )
        for name in dict.fromkeys(names or [""])
    ]


Group = dict[str, inspect.Parameter]


def _flag(
    name: str, kind: Any, text: str, *spelling: str, default: Any = None, **more: Any
) -> Group:
    """`name` is the keyword that the flag gives the Python function."""
    if kind is bool:
        spelling, default = spelling or ("--" + name.replace("_", "-"),), False
    hint = Annotated[kind | None if default is None else kind, Option(*spelling, help=text, **more)]  # type: ignore[valid-type]
    return {
        name: inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=hint
        )
    }


RADIO = _flag("power_dbm", float, "Override the power of every base station, in dBm.")
RADIO |= _flag("noise_rise_db", float, "Override the noise rise, in dB.")
OVERRIDES = RADIO | _flag(
    "loads", list[str], "Override a provider's flows per second.", "--load", metavar="PROVIDER=RATE"
)
IDLE = _flag("idle", bool, "Event task: let flows wait beside a vacant channel.")
UNCONSTRAINED_TASK = (
    _flag("task", str, "event, control or quota. Default: control with --period or a controller.")
    | IDLE
    | _flag(
        "period_s",
        float,
        "Control or quota task: decide this often. Default: 0.5, or 0.1 for quotas.",
        "--period",
        metavar="SECONDS",
    )
    | _flag("reslice", bool, "Control task: let a cell's slices have each other's channels.")
    | _flag("observations", str, "Control or quota task: what an agent reads, counts or reports.")
    | _flag(
        "report_delay",
        int,
        "Control or quota task: periods by which reports are late.",
        metavar="N",
    )
    | _flag(
        "min_channels", list[str], "Control task: a slice's fewest channels.", metavar="[SLICE=]N"
    )
    | _flag(
        "max_channels", list[str], "Control task: a slice's most channels.", metavar="[SLICE=]N"
    )
    | _flag("ratio_step", float, "Quota task: round ratios to this. Default: 1.", metavar="PERCENT")
    | _flag("action_delay", int, "Quota task: periods by which ratios are late.", metavar="N")
    | _flag(
        "observed_reports",
        str,
        "Quota task: the reports that controllers read, with commas between. Default: all.",
        metavar="NAMES",
    )
    | _flag(
        "reward",
        str,
        "isolation (default), lt or cost; in the other tasks cost, sla or spectrum; or "
        "file.py:function. best-static is tuned for it.",
    )
)
TASK = UNCONSTRAINED_TASK | _flag(
    "max_violations",
    float,
    "With the reward spectrum: keep the SLA violations under this share, such as 0.02.",
    metavar="X",
)
FLOW_MODEL = (
    _flag(
        "fidelity",
        str,
        "averaged, or flow: each has a location and its rate. Default: the scenario's, or else "
        "flow for quotas. An exact method or the optimum implies averaged.",
    )
    | _flag("flow_sizes", str, "exponential, fixed, lognormal or pareto.", default="exponential")
    | _flag(
        "flow_size_cv", float, "Deviation over mean of lognormal and pareto sizes.", default=2.0
    )
)
READING = (
    _flag("sheet", str, "The sheet of a workbook, by name or number.", metavar="NAME")
    | _flag("encoding", str, "The file's text encoding, such as cp1251.", metavar="E")
    | _flag("date_order", str, "dmy, mdy or ymd. Default: what gives even steps.", metavar="ORDER")
    | _flag("decimal_mark", str, 'The file\'s decimal mark, "." or ",".', metavar="MARK")
)
LOAD_FILE = (
    _flag("time_column", str, "Its dates.", metavar="COLUMN")
    | _flag(
        "volume_unit", str, "Its unit, such as GB or Mbit/s. Default: the column's.", metavar="U"
    )
    | _flag("cell_column", str, 'Its cells. A+B joins two, and "" adds up.', metavar="COLUMN")
    | _flag("slice_column", str, "Its slices, likewise.", metavar="COLUMN")
    | _flag("match", list[str], "The scenario's name for one of those.", metavar="THEIRS=OURS")
    | _flag("where", list[str], "Keep these rows of it.", metavar="COLUMN=VALUE")
    | _flag("sum_rows", bool, "Add up its rows of one time, cell and slice.", "--sum")
    | _flag(
        "cumulative",
        bool | None,
        "Whether its volumes are counters that only rise. Default: by the values.",
        "--cumulative/--no-cumulative",
    )
    | _flag("blanks", str, "Its gaps: zero, or fill. Default: leave long ones out.", metavar="HOW")
    | _flag("days", str, 'Use only these days of it, such as "1-4".', "--days", metavar="DAYS")
)
_MEASURED_LOAD = (
    _flag(
        "measured_load", Path, "Drive the load by this table of dates and volumes.", metavar="FILE"
    )
    | _flag(
        "volume_column",
        list[str],
        "Its volumes: for all traffic, or for the named provider or cell. Repeat for several.",
        metavar="[NAME=]COLUMN",
    )
    | LOAD_FILE
    | _flag(
        "peak_utilisation", float, "Its peak, over the interference-free capacity.", metavar="U"
    )
    | _flag(
        "scale", str, 'A factor on its bits, or "stated" for the scenario\'s load.', metavar="X"
    )
    | _flag("scale_each", bool, "Scale each of its cells and slices on its own.")
    | _flag("speed_up", float, "Its seconds per simulated second. Default: 120.", metavar="X")
    | _flag(
        "shift", list[str], "Make a provider's or a cell's load come later.", metavar="NAME=HOURS"
    )
    | READING
)
LOAD = (
    _flag(
        "load_profile",
        list[str],
        "Factors on the load from given seconds on, such as 0:1,100:2. Repeat by provider.",
        metavar="[PROVIDER=]STEPS",
    )
    | _MEASURED_LOAD
)
TRAFFIC = (
    _flag("arrivals", Path, "Replay this table of time, slice and size.", metavar="FILE") | LOAD
)
WINDOW = _flag(
    "trace_start_s",
    str,
    'Begin episodes at this second of the arrivals or the load, or "random".',
    "--trace-start",
    metavar="SECONDS",
)
HORIZON = _flag(
    "horizon_s", float, "Seconds of a training episode, or of a load profile's cycle.", "--seconds"
)
TRAINING = (
    _flag("steps", int, "Environment steps of a run.", metavar="N")
    | _flag(
        "action_mode",
        str,
        "sets or placement, for maskable-ppo. Control task: scores or shares. "
        "Quota task: ratios or discrete.",
    )
    | _flag("vary_loads", bool, "Train over the load sweeps.")
    | _flag("reassignment_cost", float, "The reward lost for each reassigned channel.", metavar="X")
    | _flag("random_layouts", bool, "Train on random layouts too, as the generalist was.")
    | _flag(
        "hyperparameters",
        list[str],
        "An argument of the algorithm, or n_envs, width or depth. Repeat for several.",
        "--hyperparameter",
        metavar="NAME=VALUE",
    )
    | _flag("flows", int, "Flows to simulate for a final score.", metavar="N")
    | WINDOW
    | HORIZON
)
SCORING = TASK | FLOW_MODEL | TRAFFIC | OVERRIDES


class Flags:
    """The flags of a command's groups that were given."""

    def __init__(self, given: dict[str, Any]) -> None:
        self.given = given

    def scenario(self, name: str) -> Any:
        """With the overrides."""
        from analytic import load_scenario

        loads = _by_name(
            "--load", self.given.get("loads", ()), float, "PROVIDER=RATE, such as sp1=4.5"
        )
        others = {key: self.given.get(key) for key in ("power_dbm", "noise_rise_db")}
        return load_scenario(name, loads=loads, **others)

    def keywords(self, scenario: Any = None) -> dict[str, Any]:
        """For the Python function. A measured load's names are those of the scenario."""
        from analytic import InputError
        from analytic.tables.reading import with_reading

        found = {k: v for k, v in self.given.items() if k not in OVERRIDES | _MEASURED_LOAD}
        if "measured_load" in self.given:
            found["measured_load"] = from_flags(scenario, self.given)
        for name in (
            self.given.keys() & _MEASURED_LOAD.keys() if "measured_load" not in found else ()
        ):
            if name not in READING or "arrivals" not in found:
                flag = "--" + name.removesuffix("_rows").replace("_", "-")
                raise InputError(
                    f"{flag} needs --measured-load{' or --arrivals' * (name in READING)}."
                )
        if "arrivals" in found:
            reading = {name: self.given.get(name) for name in READING}
            found["arrivals"] = with_reading(found["arrivals"], **reading)
        for name, (flag, convert, form) in _LISTS.items():
            if name in found:
                values = _by_name(flag, found[name], convert, form, name != "hyperparameters")
                found[name] = values.get("", values)
        if "observed_reports" in found:
            found["observed_reports"] = found["observed_reports"].replace(",", " ").split()
        if "trace_start_s" in found:
            found["trace_start_s"] = _plain(found["trace_start_s"])
        return found


def with_flags(group: Group) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the group's flags, which it gets together as its first argument."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command)
        def collected(**values: Any) -> None:
            found = {name: values.pop(name) for name in group}
            given = {k: v for k, v in found.items() if v not in (group[k].default, [], ())}
            command(Flags(given), **values)

        own = list(inspect.signature(command).parameters.values())[1:]
        parameters = [*own, *group.values()]
        vars(collected)["__signature__"] = inspect.Signature(parameters)
        collected.__annotations__ = {each.name: each.annotation for each in parameters}
        return collected

    return decorate


def _by_name(
    flag: str, entries: list[str], convert: Callable[[str], Any], form: str, for_all: bool = False
) -> dict[str, Any]:
    """From NAME=VALUE entries. With `for_all`, a lone value may stand for every name, under ""."""
    from analytic import InputError

    found = {}
    for entry in entries:
        name, _, value = (part.strip() for part in entry.rpartition("="))
        try:
            if name in found or not (name or (for_all and len(entries) == 1)):
                raise ValueError(entry)
            found[name] = convert(value)
        except ValueError:
            raise InputError(f"{flag} {entry}: expected {form}, with each name once.") from None
    return found


def _plain(text: str) -> Any:
    """A number, true, false or null, or else the text."""
    for read in json.loads, float, {"True": True, "False": False, "None": None}.__getitem__:
        with suppress(ValueError, KeyError):
            return read(text)
    return text


def _steps(text: str) -> list[list[float]]:
    return [
        [float(time_s), float(factor)] for time_s, factor in (s.split(":") for s in text.split(","))
    ]


_LISTS: dict[str, tuple[str, Callable[[str], Any], str]] = {
    "min_channels": ("--min-channels", int, "one number, or SLICE=N"),
    "max_channels": ("--max-channels", int, "one number, or SLICE=N"),
    "load_profile": ("--load-profile", _steps, "steps such as 0:1,100:2, or PROVIDER=STEPS"),
    "hyperparameters": ("--hyperparameter", _plain, "NAME=VALUE, such as gamma=0.9"),
}
