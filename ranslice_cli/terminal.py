"""Results go to standard output; progress and warnings go to standard error."""

import json
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import redirect_stdout
from typing import TypeVar

_Result = TypeVar("_Result")
_SECONDS_BETWEEN_LOG_LINES = 10


def tell(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def print_json(document: Mapping[str, object]) -> None:
    from policies.result_files import RESULTS_FORMAT_VERSION, plain_json

    print(json.dumps(plain_json(document) | {"format_version": RESULTS_FORMAT_VERSION}, indent=2))


def print_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1
) -> None:
    """The first `text_columns` are set left. Columns that are empty throughout are left out.

    Every cell is plain text, and no figure is cut.
    """
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    rows = list(rows)
    used = [index for index in range(len(header)) if any(row[index] for row in rows)]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index in used:
        table.add_column(Text(header[index]), justify="left" if index < text_columns else "right")
    for row in rows:
        table.add_row(*(Text(row[index]) for index in used))
    console = Console(width=10_000)
    console.print(Text(title, style="bold"))
    console.print(table)
    console.print()


def with_progress(work: Callable[..., _Result], *arguments: object, **keywords: object) -> _Result:
    """Call it with a bar per task on a terminal. A log file gets a line every few seconds."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    bars = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=console,
        redirect_stdout=False,
    )
    tasks: dict[str, progress.Task] = {}
    logged_at = time.monotonic()

    def report(task: str, done: int, total: int) -> None:
        nonlocal logged_at
        if task not in tasks:
            bars.add_task(task, total=total)
            tasks[task] = bars.tasks[-1]
            # Started late, so that a refusal leaves nothing but its message.
            bars.start()
        bar = tasks[task]
        if done < bar.completed:
            # The task has begun again, at another load or for a finer precision.
            bars.reset(bar.id, total=total)
        bars.update(bar.id, completed=done, total=total)
        if not console.is_terminal and time.monotonic() - logged_at > _SECONDS_BETWEEN_LOG_LINES:
            left = f", about {bar.time_remaining:.0f} s left" if bar.time_remaining else ""
            tell(f"{task}: {done:,} of {total:,}{left}")
            logged_at = time.monotonic()

    try:
        # What a user's policy prints must not end up among the results.
        with redirect_stdout(sys.stderr):
            return work(*arguments, progress=report, **keywords)
    finally:
        if tasks:
            bars.stop()
