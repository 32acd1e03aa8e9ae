"""The entry point and the commands. Each imports what it needs as it runs, so --help is instant."""

import atexit
import gc
import shlex
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Exit, Option, Typer

from ranslice_cli.commands import inputs, suite
from ranslice_cli.flags import (
    SCENARIO_HELP,
    Flags,
    Json,
    LoadFile,
    OnePolicy,
    Overrides,
    Policies,
    ScenarioName,
    load_arguments,
    mistake,
    settings,
    with_flags,
)
from ranslice_cli.terminal import print_json, print_table, tell, with_progress

app = Typer(
    help="Train and score downlink channel allocators for radio access network (RAN) slices "
    "that are coupled by inter-cell interference.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.add_typer(suite.app, name="suite", no_args_is_help=True)
app.add_typer(inputs.scenario_app, name="scenario", no_args_is_help=True)
app.add_typer(inputs.load_app, name="load", no_args_is_help=True)


def main(arguments: Sequence[str] | None = None) -> None:
    """A user's mistake exits 2, with its message and no traceback."""
    if arguments is None:
        # Torch and numba make many objects that last. Searching them for garbage takes a second.
        gc.set_threshold(10_000)
        atexit.register(gc.freeze)
    if hasattr(sys.stdout, "reconfigure"):
        # A name that the terminal cannot show must not cost the results.
        sys.stdout.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {message}")
            # Between two jobs, joblib replaces a worker that has grown. Nothing is lost.
            warnings.filterwarnings("ignore", "A worker stopped while some jobs", UserWarning)
            app(arguments, prog_name="ranslice")
    except Exception as error:
        from analytic import InputError

        if not isinstance(error, InputError):
            raise
        tell(f"Error: {error}")
        sys.exit(2)


@app.callback(invoke_without_command=True)
def _print_version(wanted: bool = Option(False, "--version", help="Print the version.")) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"ranslice-gym {version('ranslice-gym')}")
        raise Exit


@app.command()
@with_flags(settings.Train, Overrides, Json)
def train(
    flags: Flags,
    scenario: Annotated[
        str | None, Argument(metavar="[SCENARIO]", help=f"{SCENARIO_HELP} Default: congested.")
    ] = None,
    no_report: Annotated[
        bool, Option("--no-report", help="Skip the closing score and the plot.")
    ] = False,
) -> None:
    """Train an agent, and score it against the baselines."""
    import policies
    from policies.training.run import TrainingInterrupted
    from policies.training.settings import default_scenario
    from ranslice_cli.views.scores import print_run

    source = None
    if scenario is not None or flags.given.keys() & Overrides.declared:
        source = flags.scenario(default_scenario(flags.given) if scenario is None else scenario)
    try:
        run = with_progress(policies.train, source, report=not no_report, **flags.keywords(source))
    except TrainingInterrupted as interrupt:
        folder = shlex.quote(str(interrupt.folder))
        tell(f"Stopped and saved. Continue with: ranslice train --resume --out {folder}")
        raise Exit(130) from None
    if flags.as_json:
        document = {"scenario": run.network.scenario.name, "agent": str(run.folder)}
        print_json(document | {"training": run.settings} | run.to_json())
    else:
        tell(f"The agent and its learning curve are in {run.folder}")
        if run.scores:
            print_run(run)


@app.command()
@with_flags(settings.Evaluate, Overrides, Json)
def evaluate(flags: Flags, scenario: ScenarioName, policy: Policies = None) -> None:
    """Score policies by cost, delay, blocking and throughput."""
    loaded = flags.scenario(scenario)
    from policies import evaluate
    from policies.loading import DEFAULT_POLICIES
    from policies.scoring.files import traffic_words
    from ranslice_cli.views.scores import print_scores

    if {"arrivals", "loads"} <= flags.given.keys():
        tell("Warning: --arrivals sets the traffic. --load only tells policies what to expect.")
    if {"measured_load", "loads"} <= flags.given.keys():
        tell("Warning: where --measured-load has a unit, --load only divides it among providers.")
    keywords = flags.keywords(loaded)
    scores = with_progress(evaluate, loaded, policy or DEFAULT_POLICIES, **keywords)
    if flags.as_json:
        traffic = {k: str(v) for k, v in flags.given.items() if k in ("arrivals", "measured_load")}
        traffic["traffic"] = traffic_words(loaded, keywords)
        print_json({"scenario": loaded.name, **traffic, "results": [s.to_json() for s in scores]})
    else:
        print_scores(loaded, scores, keywords)


@app.command()
@with_flags(settings.Isolation, Overrides, Json)
def isolation(flags: Flags, scenario: ScenarioName, policy: Policies = None) -> None:
    """Sweep the loads, and give each tenant's isolation.

    ADD and VDD are the average and the variance of its delay over the delay at zero interference.
    ATD and VTD are the same for the throughput at zero interference over its throughput.
    """
    loaded = flags.scenario(scenario)
    from policies import isolation
    from policies.loading import DEFAULT_POLICIES
    from ranslice_cli.views.scores import print_isolation, sweep_notes

    if "loads" in flags.given and len(loaded.providers) == 1 and loaded.providers[0].sweep:
        tell("Warning: --load has no effect, since the only provider's sweep sets its load.")
    scores = with_progress(isolation, loaded, policy or DEFAULT_POLICIES, **flags.keywords(loaded))
    results = [score.to_json() for score in scores]
    document = {"scenario": loaded.name, "notes": sweep_notes(loaded), "results": results}
    flags.show(document, print_isolation, loaded, scores)


@app.command()
@with_flags(settings.Capacity, Overrides, Json)
def capacity(flags: Flags, scenario: ScenarioName, policy: Policies = None) -> None:
    """Find the largest multiple of the load that each policy carries within a limit."""
    loaded = flags.scenario(scenario)
    from policies import capacity
    from policies.loading import DEFAULT_POLICIES
    from ranslice_cli.views.scores import print_capacities

    keywords = flags.keywords(loaded)
    results = with_progress(capacity, loaded, policy or DEFAULT_POLICIES, **keywords)
    document = {"scenario": loaded.name, "results": [result.to_json() for result in results]}
    flags.show(document, print_capacities, loaded, results, keywords)


@app.command()
@with_flags(settings.Calibrate, LoadFile, Json)
def calibrate(
    flags: Flags,
    scenario: ScenarioName,
    counters: Annotated[Path, Argument(metavar="COUNTERS", help="A table by cell and hour.")],
    volume_column: Annotated[str | None, Option(metavar="COLUMN", help="Its volumes.")] = None,
) -> None:
    """Set simulated counters beside a network's own, and fit each cell's efficiency."""
    from policies import calibrate
    from ranslice_cli.views.planning import print_calibration
    from ranslice_gym import MeasuredLoad

    load = MeasuredLoad(counters, volume_column, **load_arguments(flags.given))
    keywords = {k: v for k, v in flags.given.items() if k in settings.Calibrate.declared}
    result = with_progress(calibrate, scenario, load, **keywords)
    flags.show(result, print_calibration, result)
    if "out" in keywords:
        tell(f"Wrote {result['out']}." if result["out"] else "Nothing fits, so nothing is written.")


@app.command()
@with_flags(settings.ExportTable, Overrides, Json)
def table(
    flags: Flags,
    scenario: ScenarioName,
    out: Annotated[Path, Option(metavar="FILE", help="Ends in .csv, or .npz to be compact.")],
    policy: OnePolicy = "lt",
) -> None:
    """Write a policy as a table of channels for each state."""
    loaded = flags.scenario(scenario)
    import policies

    # What a user's policy prints must not end up among the results.
    with redirect_stdout(sys.stderr):
        rows = policies.export_table(loaded, policy, out, **flags.keywords())
    document = {"scenario": loaded.name, "policy": policy, "out": str(out), "rows": rows}
    flags.show(document, print, f"Wrote {rows:,} rows to {out}")


@app.command()
@with_flags(settings.ExportAgent, Overrides, Json)
def export(
    flags: Flags,
    agent: Annotated[str, Argument(metavar="AGENT", help="An agent's folder, or pretrained.")],
    out: Annotated[Path, Option(metavar="FILE", help="Ends in .onnx.")],
    scenario: Annotated[
        str | None, Option(metavar="S", help=f"{SCENARIO_HELP} Default: the agent's own.")
    ] = None,
) -> None:
    """Write an agent as an ONNX file, which runs without this package."""
    import policies
    from policies.export.trial import trial_words

    if scenario is None and flags.given.keys() & Overrides.declared:
        raise mistake("--load, --gnb, --power-dbm and --noise-rise-db change --scenario. Name one.")
    source = None if scenario is None else flags.scenario(scenario)
    model = with_progress(policies.export_agent, agent, out, source, **flags.keywords())
    if flags.as_json:
        print_json({"agent": agent, "out": str(out)} | model)
    else:
        print(f"Wrote {out}, from {', '.join(model['inputs'])} to {', '.join(model['outputs'])}.")
        if "trial" in model:
            print(f"It was trained for other settings. With these, {trial_words(model['trial'])}.")


@app.command()
@with_flags(settings.Benchmark, Overrides, Json)
def benchmark(
    flags: Flags,
    scenarios: Annotated[
        list[str] | None, Argument(metavar="[SCENARIO]...", help="Default: congested.")
    ] = None,
    algo: Annotated[list[str] | None, Option(help="Repeat to compare. Default: ppo.")] = None,
) -> None:
    """Train algorithms over several seeds, beside the baselines."""
    import policies
    from policies.scoring.files import traffic_words
    from policies.training.settings import default_scenario
    from ranslice_cli.views.scores import print_rows

    loaded = [flags.scenario(name) for name in scenarios or [default_scenario(flags.given)]]
    keywords = flags.keywords(loaded[0])
    rows = with_progress(policies.benchmark, loaded, algo or ["ppo"], **keywords)
    tell(f"The agents, results and plot are in {keywords.get('out', settings.Benchmark.out)}")
    traffic = {each.name: f", with {traffic_words(each, keywords)}" for each in loaded}
    flags.show({"results": [asdict(row) for row in rows]}, print_rows, rows, traffic)


@app.command()
@with_flags(settings.Study, Json)
def reproduce(
    flags: Flags,
    out: Annotated[Path, Option(metavar="DIR", help="The study's folder.")] = Path("reproduction"),
    quick: Annotated[bool, Option("--quick", help="Fewer loads and shorter simulations.")] = False,
) -> None:
    """Redo the paper's experiments, its numbers beside ours."""
    import policies
    from policies.experiments.paper import PAGE, claim_tables, verdict

    results = with_progress(policies.reproduce, out, quick=quick, **flags.given)
    tell(f"The page, with the plots, is {results.folder / PAGE}")
    if flags.as_json:
        claims = {"first_scenario": results.first_claims, "second_scenario": results.second_claims}
        document = {key: [claim._asdict() for claim in each] for key, each in claims.items()}
        print_json(document | {"operations": results.operations})
    else:
        for title, (header, rows) in claim_tables(results).items():
            print_table(title, header, rows)
        print(verdict(results))


@app.command()
@with_flags(settings.Record, Overrides, Json)
def record(
    flags: Flags,
    context: Context,
    scenario: ScenarioName,
    out: Annotated[Path, Option(metavar="DIR", help="For flows.csv and transitions.npz.")],
    policy: OnePolicy = "lt",
) -> None:
    """Write an episode's flows and transitions to files."""
    import policies
    from policies.loading import selected_toolkit
    from ranslice_cli.views.scores import print_episode

    loaded, toolkit = flags.scenario(scenario), selected_toolkit(flags.given)
    if toolkit and getattr(context.get_parameter_source("policy"), "name", "") == "DEFAULT":
        policy = toolkit.config_type.reference
    summary = with_progress(policies.record_episode, loaded, policy, out, **flags.keywords(loaded))
    tell(f"Wrote the episode into {out}")
    title = f"{loaded.name}, {context.params['horizon_s']:g} s"
    flags.show({"scenario": loaded.name} | summary, print_episode, title, summary, out)


@app.command()
@with_flags(settings.Animate, Overrides)
def animate(
    flags: Flags,
    scenario: ScenarioName,
    out: Annotated[Path, Option(metavar="FILE", help="The GIF to write.")],
    policy: Policies = None,
) -> None:
    """Record a GIF of policies side by side under common random numbers."""
    import policies
    from policies.loading import DEFAULT_POLICIES

    loaded, shown = flags.scenario(scenario), policy or DEFAULT_POLICIES
    with_progress(policies.animate, loaded, shown, out, **flags.keywords(loaded))
    tell(f"Wrote {out}")
