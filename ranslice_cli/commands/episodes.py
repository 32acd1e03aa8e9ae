"""`ranslice record`, `animate` and `export`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from ranslice_cli import flags as groups
from ranslice_cli import flags as shared
from ranslice_cli.flags import Flags, with_flags
from ranslice_cli.terminal import print_json, progress_bars, tell

Seconds = Annotated[float, Option(help="Simulated seconds.")]


@with_flags(groups.SCORING | groups.WINDOW)
def record(
    flags: Flags,
    context: Context,
    scenario: shared.ScenarioName,
    out: Annotated[Path, Option(metavar="DIR", help="For flows.csv and transitions.npz.")],
    policy: shared.OnePolicy = "lt",
    seconds: Seconds = 200.0,
    seed: shared.Seed = 0,
    as_json: shared.Json = False,
    force: shared.Force = False,
    plot: Annotated[
        Path | None,
        Option(metavar="FILE", help="Draw a controller's shares, the load and the violations."),
    ] = None,
    minari: Annotated[bool, Option("--minari", help="Also write a Minari dataset.")] = False,
    episodes: Annotated[
        int | None, Option(metavar="N", help="The episodes of that dataset. Default: 10.")
    ] = None,
) -> None:
    """Write an episode's flows and transitions to files."""
    import policies
    from analytic.core.number_text import number
    from policies.registry import selected_toolkit
    from ranslice_cli.views.tables import print_table

    loaded, toolkit = flags.scenario(scenario), selected_toolkit(flags.given)
    if toolkit and getattr(context.get_parameter_source("policy"), "name", "") == "DEFAULT":
        policy = toolkit.config_type.reference
    with progress_bars() as progress:
        summary = policies.record_episode(
            loaded,
            policy,
            out,
            seed=seed,
            force=force,
            progress=progress,
            horizon_s=seconds,
            plot=plot,
            minari=minari,
            episodes=episodes,
            **flags.keywords(loaded),
        )
    tell(f"Wrote the episode into {out}")
    if as_json:
        print_json({"scenario": loaded.name} | summary)
    else:
        about = {key: summary.pop(key) for key in list(summary) if key.startswith(("ref_", "data"))}
        row = [
            str(value) if isinstance(value, int | str) else number(value)
            for value in summary.values()
        ]
        print_table(f"{loaded.name}, {seconds:g} s", list(summary), [row])
        if minari:
            _print_dataset(out, about)


def _print_dataset(out: Path, about: dict[str, Any]) -> None:
    print(f"With MINARI_DATASETS_PATH={out / 'minari'}, the dataset is {about['dataset']}.")
    for end, score in (("min", 0), ("max", 1)) * ("ref_min_score" in about):
        policy, mean = about[f"ref_{end}_policy"], about[f"ref_{end}_score"]
        print(f"A return of {mean:.5g}, that of {policy}, is a normalised score of {score}.")


@with_flags(groups.SCORING | groups.WINDOW)
def animate(
    flags: Flags,
    scenario: shared.ScenarioName,
    out: Annotated[Path, Option(metavar="FILE", help="The GIF to write.")],
    policy: shared.Policies = None,
    seconds: Seconds = 30.0,
    frames: Annotated[int, Option(metavar="N", help="Frames, evenly spread in time.")] = 60,
    seed: shared.Seed = 0,
    force: shared.Force = False,
) -> None:
    """Record a GIF of policies side by side under common random numbers."""
    import policies
    from policies.resolving import DEFAULT_POLICIES

    loaded = flags.scenario(scenario)
    with progress_bars() as progress:
        policies.animate(
            loaded,
            policy or DEFAULT_POLICIES,
            out,
            seconds=seconds,
            frames=frames,
            seed=seed,
            force=force,
            progress=progress,
            **flags.keywords(loaded),
        )
    tell(f"Wrote {out}")


_SETTINGS = {name: groups.TASK[name] for name in ("task", "period_s", "ratio_step")}


@with_flags(_SETTINGS | groups.OVERRIDES)
def export(
    flags: Flags,
    agent: Annotated[str, Argument(metavar="AGENT", help="An agent's folder, or pretrained.")],
    out: Annotated[Path, Option(metavar="FILE", help="Ends in .onnx.")],
    scenario: Annotated[
        str | None, Option(metavar="S", help=f"{shared.SCENARIO_HELP} Default: the agent's own.")
    ] = None,
    as_json: shared.Json = False,
    force: shared.Force = False,
) -> None:
    """Write an agent as an ONNX file, which runs without this package."""
    import policies
    from analytic import InputError
    from policies.export.trial import trial_words

    if scenario is None and flags.given.keys() & groups.OVERRIDES:
        raise InputError("--load, --power-dbm and --noise-rise-db change --scenario. Name one.")
    source = None if scenario is None else flags.scenario(scenario)
    with progress_bars() as progress:
        found = policies.export_agent(
            agent, out, source, force=force, progress=progress, **flags.keywords()
        )
    if as_json:
        print_json({"agent": agent, "out": str(out)} | found)
    else:
        print(f"Wrote {out}, from {', '.join(found['inputs'])} to {', '.join(found['outputs'])}.")
        if "trial" in found:
            print(f"It was trained for other settings. With these, {trial_words(found['trial'])}.")
