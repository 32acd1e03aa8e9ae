"""Every setting of the functions that score, train and record, and of their commands.

A setting is an attribute of a class: its keyword, its type, a `setting(...)` with its default, its
check and its flag, and under it its help. A second paragraph of help is only for Python. A function
takes the settings of one class, such as `Evaluate`, and gets its signature, its docstring's
arguments and its command's flags from there. Those of `Run` have a place in an agent's file.

A name that must be one of a task's or of a scenario's is checked where those are listed.

So that `ranslice --help` is instant, this file imports only the standard library until it checks.
"""

import ast
import inspect
import math
import os
import re
import sys
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cache
from itertools import pairwise
from numbers import Integral, Real
from typing import Any, ClassVar, TypeVar

File = str | os.PathLike[str]
Steps = Sequence[Sequence[float]]
_Function = TypeVar("_Function", bound=Callable[..., object])
REQUIRED = inspect.Parameter.empty


@dataclass(frozen=True)
class Rule:
    """What a value must be, as a test and in words. Breaking one `of_type` is a `TypeError`."""

    holds: Callable[[Any], bool]
    words: str
    of_type: bool = False


_Check = Rule | Sequence[str] | None


def _number(holds: Callable[[Any], bool], words: str, kind: type = Real) -> Rule:
    return Rule(lambda x: isinstance(x, kind) and not isinstance(x, bool) and holds(x), words)


def _count(least: int, most: int) -> Rule:
    words = f"a whole number from {least:,} to {most:,}"
    return _number(lambda count: least <= count <= most, words, Integral)


_SWITCH = Rule(lambda value: value in (True, False), "True or False")
_SHARE = _number(lambda share: 0 < share < 1, "a share between 0 and 1, such as 0.02 for 2%")
_PERIOD = _number(lambda s: 1e-4 <= s <= 1e6, "a positive time, from 0.0001 to 1,000,000 s")
_PERCENT = _number(lambda percent: 0.01 <= percent <= 100, "a percentage from 0.01 to 100")
_VARIATION = _number(lambda ratio: 0.01 <= ratio <= 100, "from 0.01 to 100")
_POSITIVE = _number(lambda number: 0 < number < math.inf, "positive")
_PRICE = _number(lambda price: 0 <= price < math.inf, "a number, 0 or more")
_HALF_WIDTH = replace(_POSITIVE, words="a positive half-width, such as 0.01")
_JOBS = _number(lambda n: n == -1 or 1 <= n <= 4096, "from 1 to 4,096, or -1 for all", Integral)
_START = Rule(
    lambda start: start == "random" if isinstance(start, str) else _PRICE.holds(start),
    'seconds into the trace, 0 or more, or "random"',
)
_PRBS = Rule(lambda n: n == "auto" or _count(0, 10_000).holds(n), 'from 0 to 10,000, or "auto"')
_BY_NAME = Rule(lambda value: isinstance(value, Mapping), 'a dict, such as {"gamma": 0.9}', True)
_SCHEDULERS = Rule(
    lambda names: isinstance(names, list | tuple) and len(names) > 0, 'a list, such as ["fifo"]'
)
_METHODS = ("auto", "exact", "simulation", "algorithm1", "averaged-interference")


@dataclass(frozen=True)
class Setting:
    """One declaration. `hint` is its type as it is written."""

    default: object
    allowed: _Check
    flag: str
    metavar: str
    keyword: str = ""
    hint: str = ""
    help: str = ""

    def check(self, value: object) -> None:
        from analytic import InputError
        from analytic.core.errors import InputTypeError, check_choice

        allowed = _SWITCH if self.hint.startswith("bool") else self.allowed
        if isinstance(allowed, Sequence):
            check_choice(self.keyword, value, allowed)
        elif allowed and not allowed.holds(value):
            flag = "" if self.flag == _usual_flag(self.keyword) else f" ({self.flag})"
            error = InputTypeError if allowed.of_type else InputError
            raise error(f"{self.keyword}{flag} must be {allowed.words}, not {value!r}.")


def setting(default: object = None, check: _Check = None, flag: str = "", value: str = "") -> Any:
    """Declare a setting. Declared again, for another default or help, it keeps its check and flag.

    Args:
        check: A rule, or the choices. A switch needs none.
        flag: By default the keyword with dashes.
        value: What stands for the flag's value in its help. With "=" in it, the flag may repeat,
            and with "|" it takes a word too.
    """
    return Setting(default, check, flag, value)


# Each keyword's first declaration.
SETTINGS: dict[str, Setting] = {}


def check_fields(record: Any) -> None:
    """Check those fields of a dataclass that are settings."""
    for field in fields(record):
        if field.name in SETTINGS and (value := getattr(record, field.name)) is not field.default:
            SETTINGS[field.name].check(value)


def _usual_flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


@cache
def _class_bodies(module: str) -> dict[str, list[ast.stmt]]:
    """Python keeps no attribute's docstring, so the help is read from the source."""
    tree = ast.parse(inspect.getsource(sys.modules[module]))
    return {node.name: node.body for node in tree.body if isinstance(node, ast.ClassDef)}


class Settings:
    """The checked keywords of one call. One that was left out or is None reads as its default.

    Attributes:
        declared: The settings that it takes, by keyword.
        left_out: Those of its base classes that it does not take, each with the reason.
        python_only: Those that have no flag.
    """

    declared: ClassVar[dict[str, Setting]] = {}
    left_out: ClassVar[Mapping[str, str]] = {}
    python_only: ClassVar[Sequence[str]] = ("progress",)

    def __init_subclass__(cls) -> None:
        declared = {}
        for line, below in pairwise(_class_bodies(cls.__module__)[cls.__name__]):
            match line, below:
                case ast.AnnAssign(ast.Name(name), hint), ast.Expr(ast.Constant(str(text))):
                    new = vars(cls)[name]
                    first = SETTINGS.get(name, new)
                    flag, metavar = first.flag or _usual_flag(name), new.metavar or first.metavar
                    written = name, ast.unparse(hint), inspect.cleandoc(text)
                    declared[name] = Setting(new.default, first.allowed, flag, metavar, *written)
                    SETTINGS.setdefault(name, declared[name])
                    # A default that is a function must not become a method.
                    setattr(cls, name, staticmethod(new.default))
        for base in cls.__bases__:
            for name, inherited in vars(base)["declared"].items():
                declared.setdefault(name, inherited)
        cls.declared = {name: declared[name] for name in declared if name not in cls.left_out}

    def __init__(self, keywords: Mapping[str, object]) -> None:
        from analytic.core.errors import InputTypeError, unknown_name

        for name, value in keywords.items():
            if name not in self.declared and name not in self.left_out:
                raise InputTypeError(unknown_name("option", name, self.declared))
            if name in self.left_out and value is not None:
                raise InputTypeError(f"{name} cannot be set here: {self.left_out[name]}.")
        for name, declared in self.declared.items():
            if keywords.get(name) is not None:
                declared.check(keywords[name])
                setattr(self, name, keywords[name])
            elif declared.default is REQUIRED:
                raise InputTypeError(f"{name} is required.")

    def stated(self, group: "type[Settings]") -> dict[str, Any]:
        """Those of a group that were given. A task object stands for its name and its fields."""
        given = {name: vars(self)[name] for name in group.declared if name in vars(self)}
        if is_dataclass(type(task := given.get("task", ""))):
            implied = {name: value for name, value in vars(task).items() if value is not None}
            return implied | given | {"task": task.name}
        return given

    @classmethod
    def taken_by(cls, function: _Function) -> _Function:
        """Show the settings in place of `**options`, in a function's signature and docstring."""
        signature, kind = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
        parameters = list(signature.parameters.values())[:-1] + [
            inspect.Parameter(name, kind, default=declared.default, annotation=declared.hint)
            for name, declared in cls.declared.items()
        ]
        vars(function)["__signature__"] = signature.replace(parameters=parameters)
        function.__doc__ = cls.described_in(inspect.getdoc(function) or "")
        return function

    @classmethod
    def described_in(cls, docstring: str) -> str:
        wrapper = textwrap.TextWrapper(96, " " * 4, " " * 8, break_on_hyphens=False)
        entries = [
            wrapper.fill(f"{name}: {' '.join(declared.help.split())}")
            for name, declared in cls.declared.items()
        ]
        return re.sub(r"    \*\*options: .*", lambda _: "\n".join(entries), docstring)


class TaskSettings(Settings):
    """The decision problem."""

    task: Any = setting()
    """The task: "event", "control" or "quota". By default a trained controller selects its own,
    and `period_s` alone the control task.

    A `ControlTask` or a `QuotaTask` stands for its name and its settings."""
    reward: str | Callable[..., float] | None = setting()
    """What "best-static" is tuned for: "cost", "sla", "spectrum" or "file.py:function". By default
    "sla" if a provider has a service-level agreement (SLA).

    It may also be a function of a `Period`."""
    max_violations: float | None = setting(check=_SHARE, value="X")
    """Have "best-static" or a new controller hold the least spectrum that keeps the share of SLA
    violations under this, such as 0.02. By default there is no such limit."""
    idle: bool | None = setting()
    """Event task: let policies leave flows waiting beside a vacant channel. By default they are
    work-conserving. An agent acts as it was trained to."""
    period_s: float | None = setting(None, _PERIOD, "--period", "SECONDS")
    """Control or quota task: the seconds between two decisions. By default a trained controller's,
    or else 0.5, and 0.1 for quotas."""
    reslice: bool | None = setting()
    """Control task: let a cell's slices have each other's channels. By default only if a
    controller was so trained."""
    observations: str | None = setting()
    """Control or quota task: what an agent reads, "counts" or "reports", if it does not say so
    itself. By default the first in the control task, and the second in the quota task."""
    report_delay: int | None = setting(check=_count(0, 1_000))
    """Control or quota task: periods by which reports are late. By default a controller's, or 0."""
    min_channels: int | Mapping[str, int] | None = setting(value="[SLICE=]N")
    """Control task: the fewest channels of every slice, or of each named one. By default a trained
    controller's, or else the scenario's."""
    max_channels: int | Mapping[str, int] | None = setting(value="[SLICE=]N")
    """Control task: the most channels, in the same forms and with the same default."""
    ratio_step: float | None = setting(check=_PERCENT, value="PERCENT")
    """Quota task: the percent that ratios are rounded to. By default a controller's, or 1."""
    action_delay: int | None = setting(check=_count(0, 1_000))
    """Quota task: periods by which ratios are late. By default a controller's, or 0."""
    observed_reports: Sequence[str] | None = setting(value="NAME,NAME")
    """Quota task: the reports that controllers can read, or the set "standard" or "srsran". By
    default a controller's, or all."""
    paused_prbs: int | str | None = setting(check=_PRBS)
    """Quota task: the PRBs that a controller must leave in each slice's maximum. By default its
    own number, or else 2 under the gnb "srsran" and 0 otherwise."""
    flow_scheduler: str | float | Callable[..., Any] | None = setting(value="NAME")
    """Quota task: how every slice's flows share its time. "round-robin", "srsran", "best-rate", a
    power of the rate, "fifo", "earliest-deadline", "soonest-end" or "file.py:function". By default
    a controller's, or else the scenario's.

    It may also be a function of `SliceFlows`. Training takes no function."""
    scheduler_choices: Sequence[str | float] | None = setting(check=_SCHEDULERS, value="NAME,NAME")
    """Quota task: let a controller pick one of these schedulers, or the slice's own, for each
    slice. By default only if it was so trained."""
    admission_control: bool | None = setting()
    """Quota task: let a controller set each slice's admission limit. By default only if it was so
    trained."""


class FlowSettings(Settings):
    """The model of a flow."""

    fidelity: str | None = setting()
    """The model: "averaged" gives each flow its channel's mean rate, and "flow" a location and the
    rate there. By default "averaged" if a solver or "optimal" is asked for, or else the
    scenario's. If that names none, it is "flow" in the quota task and "averaged" in the others."""
    flow_sizes: str | Any = setting("exponential")
    """Their distribution: "exponential", or with simulation "fixed", "lognormal" or "pareto".

    It may also be any distribution of `scipy.stats`, which is scaled to each provider's mean size,
    or a dict of those by provider."""
    flow_size_cv: float = setting(2.0, _VARIATION)
    """Standard deviation over mean of log-normal and Pareto sizes."""
    every_message: bool | None = setting()
    """Follow each small periodic message. By default the quota task follows only a sample of those
    that are sure to be on time, which is several times as fast."""


class TrafficSettings(Settings):
    """What takes the place of the scenario's own load."""

    load_profile: Steps | Mapping[str, Steps] | None = setting(value="[PROVIDER=]STEPS")
    """Factors on the load from given seconds on, for all providers or by provider, such as
    0:1,100:2. By default there are none.

    In Python that is `[(0, 1), (100, 2)]`."""
    horizon_s: float | None = setting(None, _POSITIVE, "--seconds")
    """The seconds of a training episode, and after which a load profile begins again. By default
    200, or what the steps of the profile, the period and the slowest flows call for."""
    measured_load: File | Any = setting()
    """Drive the load by this table of dates and volumes. By default the load is the scenario's.

    It may also be a `MeasuredLoad`, or a list of them."""
    arrivals: File | Any = setting()
    """Replay this table of time (s), slice and size (Mbit). By default arrivals are drawn.

    It may also be a dict of arrays or a DataFrame, with the columns time_s, slice and size_mbit."""


class Problem(TaskSettings, FlowSettings, TrafficSettings):
    """What policies are scored on."""


class Window(Settings):
    trace_start_s: float | str | None = setting(None, _START, "--trace-start", "SECONDS|random")
    """Begin episodes at this second of the arrivals or the load, or at a "random" one. By default
    at random, except that a recording or an animation begins with the first arrival."""


class Episodes(Window):
    """How an agent meets the problem."""

    reward: str | Callable[..., float] | None = setting()
    """In the event task "isolation" (the default), "lt" or "cost". In the others "cost", "quiet",
    "spectrum" or "sla", which a run takes if a provider has an SLA. Or "file.py:function".

    It may also be a function. See `RanSliceEnv`."""
    action_mode: str | None = setting()
    """For "maskable-ppo", "sets" or "placement". Control task: "scores" or "shares". Quota task:
    "ratios" or "discrete". By default the algorithm decides."""
    vary_loads: bool | None = setting()
    """Draw each episode's loads from the providers' sweeps. By default they are the scenario's."""
    reassignment_cost: float | None = setting(check=_PRICE, value="X")
    """Event task: the reward lost for each channel that is taken from a flow. By default 0. Of the
    algorithms, it needs "graph-pg"."""
    report_memory: int | None = setting(check=_count(0, 1_000_000))
    """Control or quota task: periods over which the reports' moving averages run. By default 16
    for a new controller that reads reports, and else 0."""


class Training(Settings):
    """How an agent learns."""

    algo: str | None = setting()
    """The algorithm: "ppo", "a2c", "sac", "maskable-ppo", "dqn", "graph-pg" or "branch-pi". The
    default, "auto", takes "graph-pg" for five or more coupled cells that are slow to solve,
    "branch-pi" for quotas from reports, and else "ppo".

    See `GraphPG` and `BranchPI`."""
    steps: int | None = setting(check=_count(1, 10**12))
    """Environment steps of a run. The default depends on the algorithm and the scenario's size."""
    seed: int | None = setting(check=_count(0, 2**31 - 1))
    """Fixes the first weights, the exploration and the traffic. By default 0."""
    network: str | None = setting()
    """The neural network: "auto" (the default), "mlp" (multilayer perceptron), "graph", or for
    "graph-pg" "mean-field". A controller's is "mlp", "cells" for one that all cells share, or
    "slices" for that of "branch-pi"."""
    random_layouts: bool | None = setting()
    """Train on a stream of random layouts as well, as the generalist was. By default not."""
    vary_conditions: bool | None = setting()
    """Train a quota agent under other loads and base stations too: both gNBs, each set of reports,
    periods of up to 1 s, and late or lost reports. Those that you set to other than their default
    stay. By default only with `random_layouts`."""
    start_from: str | File | None = setting(flag="--from", value="AGENT")
    """An agent to fine-tune: a folder, "generalist" or "pretrained". Its algorithm and options
    become the defaults. By default the weights start at random."""
    hyperparameters: Mapping[str, object] | None = setting(
        None, _BY_NAME, "--hyperparameter", "NAME=VALUE"
    )
    """The algorithm's arguments by name, and n_envs, width and depth. By default they follow from
    the algorithm and the scenario."""


class Run(Episodes, Problem, Training):
    """What shapes an agent, and so has a place in its file and in its checkpoint."""


class Seeded(Settings):
    seed: int = setting(0)
    """Fixes the traffic, which all policies share, and the ties of the lookup table."""


class Writing(Settings):
    force: bool = setting(False)
    """Replace outputs that exist."""


def silent(task: str, done: int, total: int) -> None:
    """Report no progress."""


class Working(Writing):
    progress: Callable[[str, int, int], None] = setting(silent)
    """Called with the name of a task, the work done and the whole work. By default nothing is
    reported."""


class Simulating(Settings):
    flows: int | None = setting(check=_count(1_000, 10**10))
    """Flows (downloads) to simulate for a score, after the warm-up. By default it stops once each
    cost is known to ±1% and each share of SLA violations to ±5% of itself, or at 300,000. A
    network that is slow to settle gets more, and the closing score of a run on a large one less."""


class Scoring(Simulating, Seeded, Working):
    method: str = setting("auto", _METHODS, value="M")
    """How to score: "exact" solves the continuous-time Markov chain (CTMC), and "simulation" is
    Monte Carlo. "algorithm1" and "averaged-interference" are the paper's approximations. "auto" is
    exact where that is quick, and else simulates."""
    jobs: int = setting(-1, _JOBS)
    """The cores to score on; -1 is all. Your own policies and models run one at a time. The
    results do not depend on it."""
    csv: File | None = setting()
    """A file for the figures. By default none is written."""
    plot: File | None = setting()
    """A .png, .svg or .pdf file for a plot of them. By default none is drawn."""


class Workers(Settings):
    jobs: int = setting(-1)
    """Processes to use; -1 is one per core."""
    scheduler: str | None = setting(value="ADDRESS")
    """The address of a Dask scheduler whose workers to use instead. By default none."""


class Study(Workers, Working):
    resume: bool = setting(False)
    """Keep the folder's finished jobs, and do only what is left."""


class Evaluate(Scoring, Problem):
    precision: float | None = setting(check=_HALF_WIDTH, value="H")
    """Simulate until the 95% confidence interval of each paired difference has this half-width or
    less. By default `flows` decides.

    The difference is from "lt", or else from the first policy. For a single policy, it is the
    figure itself."""
    precision_of: str | None = setting(check=("cost", "sla"), value="FIGURE")
    """What `precision` aims at: the isolation "cost", which is the default, or "sla" for the share
    of SLA violations, whose differences are from the first policy."""
    map: File | None = setting()
    """A .png, .svg or .pdf file for a map of the cells under each policy. By default none."""
    map_kpi: str | None = setting(value="KPI")
    """The KPI that colours it, by its key in the results. By default "violations", or with no SLA
    "tenant_mean_delay_s"."""


class Isolation(Scoring, Problem, Workers):
    left_out = dict.fromkeys(
        TrafficSettings.declared, "isolation sweeps constant loads. Use evaluate"
    )
    points: int = setting(7, _count(2, 1_000))
    """Evenly spaced loads in each provider's sweep, 2 or more."""
    jobs: int | None = setting()  # type: ignore[assignment]
    """Processes to use; -1 is one per core. By default each policy gets a thread of this one."""


class Capacity(Scoring, Problem):
    left_out: ClassVar = {"arrivals": "capacity multiplies the load, and they fix every flow"}
    max_violations: float = setting(REQUIRED)
    """The largest share of flows that may be late or blocked, with tenants weighed equally, such
    as 0.02. With no service-level agreement (SLA), only blocking counts."""


class Calibrate(Working):
    fit_days: str | None = setting(value="DAYS")
    """Fit on these days, such as "1-4", and check on the others. By default the first half."""
    utilisation_column: str | None = setting(value="COLUMN")
    """The downlink's PRB utilisation, or "" for none. By default the names decide."""
    utilisation_unit: str | None = setting(check=("percent", "share"), value="U")
    """Either "percent" or "share". By default the values decide."""
    throughput_column: str | None = setting(value="COLUMN")
    """A user's downlink throughput, or "" for none. By default the names decide."""
    throughput_unit: str | None = setting(value="U")
    """Such as "kbit/s". By default the one in the column's name."""
    seed: int = setting(0)
    """Fixes the simulated flows."""
    out: File | None = setting()
    """A TOML file for the calibrated scenario. By default none is written."""
    plot: File | None = setting()
    """A .png, .svg or .pdf file for simulated beside measured. By default none is drawn."""


class Train(Run, Simulating, Working):
    python_only = ("progress", "report")
    out: File | None = setting(value="DIR")
    """The run's folder. By default a new one under runs/."""
    resume: bool = setting(False)
    """Continue from the checkpoint in `out`, or else in the latest such folder. More `steps` train
    the run further."""
    tensorboard: bool = setting(False)
    """Write TensorBoard logs into the folder."""
    report: bool = setting(True)
    """Finally score the agent beside the baselines, and plot its learning curve. That takes from
    seconds to minutes, by the network's size."""


class Benchmark(Run, Simulating, Study):
    left_out: ClassVar = {
        "algo": "a benchmark takes algos",
        "seed": "a benchmark takes seeds",
        "start_from": "every run of a benchmark starts afresh",
    }
    seeds: int = setting(5, _count(1, 10_000))
    """Train each algorithm with this many seeds, counted from 0."""
    out: File = setting("benchmark", value="DIR")
    """The study's folder."""


class Environment(Episodes, Problem):
    """The options of the environments."""

    observe_loads: bool = setting(False)
    """Add each slice's load to the observation."""
    observe_channels: bool = setting(False)
    """Event task: add the occupied channels to the observation."""
    bandit: bool = setting(False)
    """Event task: one decision to an episode, and the reward per second. See `RanSliceEnv`."""
    credit: bool = setting(False)
    """Event task: work out each channel's part in the reward. See `RanSliceEnv`."""


class Record(Seeded, Environment, Working):
    left_out: ClassVar = {
        "bandit": "a recording is one whole episode",
        "every_message": "a recording has every flow",
    }
    python_only = (
        *("progress", "action_mode", "vary_loads", "reassignment_cost", "report_memory"),
        *("observe_loads", "observe_channels", "credit"),
    )
    horizon_s: float = setting(200.0)
    """Simulated seconds."""
    plot: File | None = setting()
    """For a controller: a .png, .svg or .pdf file for its shares, the load and the violations. By
    default none is drawn."""
    minari: bool = setting(False)
    """Also write a Minari dataset into the folder minari/, with the mean returns of the baseline
    and of the best rule as its reference scores."""
    episodes: int | None = setting(check=_count(1, 100_000))
    """The episodes of that dataset, whose seeds count up from `seed`. By default 10."""


class Animate(Seeded, Problem, Window, Working):
    left_out: ClassVar = {"horizon_s": "an animation takes seconds"}
    seconds: float = setting(30.0, _POSITIVE)
    """Simulated seconds."""
    frames: int = setting(60, _count(1, 1_000))
    """The moments to draw, evenly spread over those seconds, from 1 to 1,000."""


class ExportAgent(Working):
    task: str | None = setting()
    """The task whose "pretrained" or "generalist" is meant. By default the agent's own, or the
    event task."""
    period_s: float | None = setting()
    """The seconds between a controller's decisions. By default those of its training."""
    ratio_step: float | None = setting()
    """Quota task: the percent that ratios are rounded to. By default that of its training."""
    observed_reports: Sequence[str] | None = setting()
    """Quota task: the reports that the file takes, or the set "standard" or "srsran". By default
    "standard" for "pretrained" and "generalist", and else those of its training."""
    report_delay: int | None = setting()
    """The periods by which its reports will be late. By default those of its training."""
    action_delay: int | None = setting()
    """Quota task: the periods by which its ratios will be late. By default as in its training."""


class ExportTable(Seeded, Writing):
    idle: bool = setting(False)
    """Let the policy leave flows waiting. By default it is work-conserving."""
