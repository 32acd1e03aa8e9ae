"""`ranslice suite list`, `run` and `report`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from ranslice_cli.flags import Flags, Force, Json, setting, settings, with_flags
from ranslice_cli.terminal import tell, with_progress

app = Typer(help="Run your algorithm on the benchmark's fixed tasks, and compare studies.")


class Part(settings.Settings):
    only: list[str] = setting(value="TASK")
    """A task, or all of event, control or quota."""
    quick: bool = setting()
    """Only the quick part."""


class SuiteRun(Part, settings.Study):
    seeds: int = setting()
    """Seeds 0 to N - 1. Default: 5, or 3 with `quick`."""
    name: str = setting()
    """Its label in reports."""
    uses_model: bool = setting()
    """Say that it uses the model's rates or hidden state."""


@app.command("list")
@with_flags(Part, Json)
def list_tasks(flags: Flags) -> None:
    """List the tasks, with their budgets and references."""
    from policies import suite
    from policies.suite.definitions import VERSION
    from ranslice_cli.views.suite import print_tasks

    tasks = suite.tasks(**flags.given)
    document = {"suite_version": VERSION, "tasks": [asdict(task) for task in tasks]}
    flags.show(document, print_tasks, tasks)


@app.command()
@with_flags(SuiteRun, Json)
def run(
    flags: Flags,
    train: Annotated[
        str, Argument(metavar="FILE.py:NAME", help="A function train(make_env, steps, seed).")
    ],
    out: Annotated[Path, Option(metavar="DIR", help="The study's folder.")] = Path("study"),
) -> None:
    """Train a function on each task and seed, and score what it returns."""
    from policies import suite
    from ranslice_cli.views.suite import print_entry

    entry = with_progress(suite.run, train, out=out, **flags.given)
    tell(f"The results are in {out}")
    flags.show(entry.to_json(), print_entry, entry)


@app.command()
@with_flags(Part, Json)
def report(
    flags: Flags,
    studies: Annotated[
        list[Path], Argument(metavar="STUDY...", help="Studies' folders, or their results files.")
    ],
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Also write Markdown, LaTeX and the performance profile."),
    ] = None,
    force: Force = False,
) -> None:
    """Compare studies on the tasks that all of them ran."""
    from policies import suite
    from ranslice_cli.views.suite import print_report

    comparison = suite.report(studies, out=out, force=force, **flags.given)
    if out is not None:
        tell(f"The tables and the performance profile are in {out}")
    flags.show(comparison.to_json(), print_report, comparison)
