"""The entry point. Commands import what they need as they run, so that --help is instant."""

import atexit
import gc
import sys
from collections.abc import Sequence

import typer

from ranslice_cli.commands import episodes, load, scenario, scoring, studies, suite, train
from ranslice_cli.commands import episodes as export
from ranslice_cli.terminal import reporting_warnings, tell

app = typer.Typer(
    help="Train and score downlink channel allocators for radio access network (RAN) slices "
    "that are coupled by inter-cell interference.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command()(train.train)
app.command()(scoring.evaluate)
app.command()(scoring.isolation)
app.command()(scoring.capacity)
app.command()(scoring.table)
app.command()(export.export)
app.command()(studies.benchmark)
app.command()(studies.reproduce)
app.command()(episodes.record)
app.command()(episodes.animate)
app.add_typer(suite.app, name="suite")
app.add_typer(scenario.app, name="scenario")
app.add_typer(load.app, name="load")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"ranslice-gym {version('ranslice-gym')}")
        raise typer.Exit


@app.callback()
def _common(
    version: bool = typer.Option(
        False, "--version", callback=_print_version, is_eager=True, help="Print the version."
    ),
) -> None:
    pass


def _spare_the_collector() -> None:
    """Torch and numba make many objects that last. Searching them for garbage takes a second."""
    gc.set_threshold(10_000)
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> None:
    """A user's mistake exits 2, with its message and no traceback."""
    if arguments is None:
        _spare_the_collector()
    if hasattr(sys.stdout, "reconfigure"):
        # A name that the terminal cannot show must not cost the results.
        sys.stdout.reconfigure(errors="replace")
    try:
        with reporting_warnings():
            app(arguments, prog_name="ranslice")
    except Exception as error:
        from analytic.core.errors import InputError

        if not isinstance(error, InputError):
            raise
        tell(f"Error: {error}")
        sys.exit(2)
