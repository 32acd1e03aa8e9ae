"""The suite's tasks and results as tables."""

from collections.abc import Sequence

from analytic.core.number_text import number
from policies.scoring.files import MODEL_NAMES
from policies.suite import Entry, Reference, Report, SuiteTask
from policies.suite.definitions import VERSION
from policies.suite.tables import interval, report_notes, report_tables, task_score
from ranslice_cli.views.tables import print_table


def print_tasks(tasks: Sequence[SuiteTask]) -> None:
    rows = [
        [
            *(own.name + " (quick)" * own.quick, own.figure),
            *(_reference(own.baseline), _reference(own.best), f"{own.steps:,}"),
        ]
        for own in tasks
    ]
    header = ["task", "figure", "scores 0", "scores 100", "steps"]
    print_table(f"The suite, version {VERSION}", header, rows, text_columns=4)
    print(*(f"{own.name}: {own.about}." for own in tasks), sep="\n")


def print_entry(entry: Entry) -> None:
    rows = [
        [
            own.task,
            ", ".join(sorted({run.method for run in own.runs if run.method})),
            next((MODEL_NAMES[run.fidelity] for run in own.runs if run.fidelity), ""),
            task_score(own),
            ", ".join("failed" if run.score is None else f"{run.score:z.1f}" for run in own.runs),
            f"{max(run.steps for run in own.runs):,}",
        ]
        for own in entry.tasks
    ]
    print_table(entry.name, ["task", "method", "model", "score", "by seed", "steps"], rows, 3)
    if entry.score:
        print(f"Score: {interval(entry.score)}, the interquartile mean over tasks and seeds.")
    print(*report_notes([entry], []))


def print_report(report: Report) -> None:
    for table in report_tables(report.entries, report.improvement):
        print_table(*table)
    print(*report_notes(report.entries, report.left_out))


def _reference(reference: Reference) -> str:
    spread = f" ±{number(reference.half_width, digits=2)}" if reference.half_width else ""
    return f"{reference.policy} {number(reference.value, digits=4)}{spread}"
