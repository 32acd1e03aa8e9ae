"""`ranslice suite list`, `run` and `report`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from ranslice_cli import flags as shared
from ranslice_cli.terminal import print_json, progress_bars, tell

app = Typer(
    help="Run your algorithm on the benchmark's fixed tasks, and compare studies.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

Only = Annotated[
    list[str] | None,
    Option(metavar="TASK", help="A task, or all of event, control or quota. Repeat for more."),
]
Quick = Annotated[bool, Option("--quick", help="Only the quick part.")]


@app.command("list")
def list_tasks(only: Only = None, quick: Quick = False, as_json: shared.Json = False) -> None:
    """List the tasks, with their budgets and references."""
    from policies import suite
    from policies.suite.definitions import VERSION
    from ranslice_cli.views.suite import print_tasks

    tasks = suite.tasks(only or None, quick=quick)
    if as_json:
        print_json({"suite_version": VERSION, "tasks": [asdict(own) for own in tasks]})
    else:
        print_tasks(tasks)


@app.command()
def run(
    train: Annotated[
        str, Argument(metavar="FILE.py:NAME", help="A function train(make_env, steps, seed).")
    ],
    only: Only = None,
    quick: Quick = False,
    seeds: Annotated[
        int | None, Option(metavar="N", help="Seeds 0 to N - 1. Default: 5, or 3 with --quick.")
    ] = None,
    out: shared.StudyFolder = Path("study"),
    name: Annotated[str | None, Option(help="Its label in reports.")] = None,
    uses_model: Annotated[
        bool, Option("--uses-model", help="Say that it uses the model's rates or hidden state.")
    ] = False,
    jobs: shared.Jobs = -1,
    scheduler: shared.Scheduler = None,
    resume: shared.ResumeStudy = False,
    as_json: shared.Json = False,
    force: shared.Force = False,
) -> None:
    """Train a function on each task and seed, and score what it returns."""
    from policies import suite
    from ranslice_cli.views.suite import print_entry

    with progress_bars() as progress:
        entry = suite.run(
            train,
            only=only or None,
            quick=quick,
            seeds=seeds,
            out=out,
            name=name,
            uses_model=uses_model,
            jobs=jobs,
            scheduler=scheduler,
            resume=resume,
            force=force,
            progress=progress,
        )
    tell(f"The results are in {out}")
    if as_json:
        print_json(entry.to_json())
    else:
        print_entry(entry)


@app.command()
def report(
    studies: Annotated[
        list[Path], Argument(metavar="STUDY...", help="Studies' folders, or their results files.")
    ],
    only: Only = None,
    quick: Quick = False,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Also write Markdown, LaTeX and the performance profile."),
    ] = None,
    as_json: shared.Json = False,
    force: shared.Force = False,
) -> None:
    """Compare studies on the tasks that all of them ran."""
    from policies import suite
    from ranslice_cli.views.suite import print_report

    found = suite.report(studies, only=only or None, quick=quick, out=out, force=force)
    if out is not None:
        tell(f"The tables and the performance profile are in {out}")
    if as_json:
        print_json(found.to_json())
    else:
        print_report(found)
