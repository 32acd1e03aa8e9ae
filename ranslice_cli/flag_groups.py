"""The flags that set up a call, each declared once. A command lists the groups that it takes."""

import inspect
import json
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Option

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
        from ranslice_cli.measured_load import from_flags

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
