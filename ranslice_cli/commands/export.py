"""`ranslice export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ranslice_cli import arguments as shared
from ranslice_cli import flag_groups as groups
from ranslice_cli.flag_groups import Flags, with_flags
from ranslice_cli.terminal import print_json, progress_bars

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
    from policies.portable.trial import trial_words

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
