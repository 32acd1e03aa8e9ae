"""The suite's tasks and results as tables."""

from collections.abc import Sequence

from analytic.core.number_text import number
from policies.scoring.files import MODEL_NAMES
from policies.suite import Entry, Reference, Report, SuiteTask
from policies.suite.definitions import VERSION
from policies.suite.reporting import interval, report_notes, report_tables, task_score
from ranslice_cli.terminal import print_table


def print_tasks(tasks: Sequence[SuiteTask]) -> None:
    rows = [
        [f"{task.name} (quick)" if task.quick else task.name, task.figure]
        + [_reference(task.baseline), _reference(task.best), f"{task.steps:,}"]
        for task in tasks
    ]
    header = ["task", "figure", "scores 0", "scores 100", "steps"]
    print_table(f"The suite, version {VERSION}", header, rows, text_columns=4)
    print(*(f"{task.name}: {task.about}." for task in tasks), sep="\n")


def print_entry(entry: Entry) -> None:
    rows = [
        [
            task.task,
            ", ".join(sorted({run.method for run in task.runs if run.method})),
            next((MODEL_NAMES[run.fidelity] for run in task.runs if run.fidelity), ""),
            task_score(task),
            ", ".join("failed" if run.score is None else f"{run.score:z.1f}" for run in task.runs),
            f"{max(run.steps for run in task.runs):,}",
        ]
        for task in entry.tasks
    ]
    print_table(entry.name, ["task", "method", "model", "score", "by seed", "steps"], rows, 3)
    if entry.score:
        print(f"Score: {interval(entry.score)}, the interquartile mean over tasks and seeds.")
    print(*report_notes([entry], []))


def print_report(report: Report) -> None:
    for table in report_tables(report):
        print_table(*table)
    print(*report_notes(report.entries, report.left_out))


def _reference(reference: Reference) -> str:
    spread = f" ±{number(reference.half_width, digits=2)}" if reference.half_width else ""
    return f"{reference.policy} {number(reference.value, digits=4)}{spread}"
