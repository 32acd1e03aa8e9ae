"""`ranslice load show`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from ranslice_cli import flags as groups
from ranslice_cli import flags as shared
from ranslice_cli.flags import Flags, with_flags
from ranslice_cli.terminal import print_json

app = Typer(help="Inspect measured loads.", no_args_is_help=True, rich_markup_mode=None)


@app.command()
@with_flags(groups.LOAD_FILE | groups.READING)
def show(
    flags: Flags,
    file: Annotated[Path, Argument(metavar="FILE", help="A table of dates and volumes.")],
    column: Annotated[
        str | None, Option("--volume-column", metavar="COLUMN", help="Its volumes.")
    ] = None,
    scenario: Annotated[
        str | None, Option(metavar="NAME", help="Match its cells and slices to this scenario's.")
    ] = None,
    plot: shared.Plot = None,
    as_json: shared.Json = False,
    force: shared.Force = False,
) -> None:
    """Print and plot what is read from a file of traffic counters."""
    from ranslice_cli.flags import load_arguments
    from ranslice_cli.views.scenario import print_load
    from ranslice_gym import MeasuredLoad, describe_load

    load = MeasuredLoad(file, column, **load_arguments(flags.given))
    found = describe_load(load, scenario, plot=plot, force=force)
    if as_json:
        print_json(found)
    else:
        print_load(load, found)
