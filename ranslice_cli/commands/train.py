"""`ranslice train`."""

import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from ranslice_cli import flags as groups
from ranslice_cli import flags as shared
from ranslice_cli.flags import Flags, with_flags
from ranslice_cli.terminal import print_json, progress_bars, tell


@with_flags(groups.SCORING | groups.TRAINING)
def train(
    flags: Flags,
    scenario: Annotated[
        str | None,
        Argument(metavar="[SCENARIO]", help=f"{shared.SCENARIO_HELP} Default: congested."),
    ] = None,
    algo: Annotated[
        str | None,
        Option(
            help="ppo, a2c, sac, maskable-ppo, dqn, graph-pg or branch-pi. Default: by the task."
        ),
    ] = None,
    seed: Annotated[int | None, Option(metavar="N", help="The training seed. Default: 0.")] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Default: a new folder in runs/.")
    ] = None,
    network: Annotated[
        str | None,
        Option(
            help="The neural network: auto, mlp, graph or mean-field. "
            "Controllers: mlp, cells or slices."
        ),
    ] = None,
    tensorboard: Annotated[bool, Option("--tensorboard", help="Write TensorBoard logs.")] = False,
    resume: Annotated[
        bool, Option("--resume", help="Continue a run; more --steps extend it.")
    ] = False,
    force: shared.Force = False,
    as_json: shared.Json = False,
    start_from: Annotated[
        str | None,
        Option(
            "--from", metavar="AGENT", help="Fine-tune a folder's agent, generalist or pretrained."
        ),
    ] = None,
    no_report: Annotated[
        bool, Option("--no-report", help="Skip the closing score and the plot.")
    ] = False,
) -> None:
    """Train an agent, and score it against the baselines."""
    import policies
    from policies.training.run import TrainingInterrupted
    from policies.training.settings import default_scenario
    from ranslice_cli.views import scores as score_tables

    source = None
    if scenario is not None or flags.given.keys() & groups.OVERRIDES:
        source = flags.scenario(default_scenario(flags.given) if scenario is None else scenario)
    try:
        with progress_bars() as progress:
            run = policies.train(
                source,
                algo=algo,
                seed=seed,
                network=network,
                out=out,
                resume=resume,
                force=force,
                tensorboard=tensorboard,
                progress=progress,
                start_from=start_from,
                report=not no_report,
                **flags.keywords(source),
            )
    except TrainingInterrupted as interrupt:
        folder = shlex.quote(str(interrupt.folder))
        tell(f"Stopped and saved. Continue with: ranslice train --resume --out {folder}")
        raise Exit(130) from None
    if as_json:
        document = {"scenario": run.network.scenario.name, "agent": str(run.folder)}
        print_json(document | {"training": run.settings} | run.to_json())
    else:
        tell(f"The agent and its learning curve are in {run.folder}")
        if run.scores:
            score_tables.print_run(run)
