"""The suite's results as cells of text, for the terminal, Markdown and LaTeX."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from policies.suite.definitions import tasks
from policies.suite.entries import Entry, Summary, TaskResult

TRAFFIC_NOTE = '"traffic" is the 95% interval of a simulated score, by the luck of its flows.'
_FAILURE_NOTE = "A failed run ranks below all others. If over a quarter fail, there is no score."


class TextTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def interval(summary: Summary | None, decimals: int = 1) -> str:
    if summary is None:
        return "no score"
    value, low, high = (
        "" if own is None else f"{own:z.{decimals}f}"
        for own in (summary.value, summary.low, summary.high)
    )
    return value if low == high else f"{value} [{low}, {high}]"


def report_tables(
    entries: Sequence[Entry], improvement: Mapping[str, Mapping[str, Summary]]
) -> list[TextTable]:
    names = [own.name for own in entries]
    scores = TextTable(
        "Score: the interquartile mean over tasks and seeds [95% confidence interval]",
        ["entry", "score", "seeds", "failed runs", "uses the model"],
        [
            [
                *(own.name, interval(own.score), str(len(own.tasks[0].runs))),
                str(sum(bool(run.error) for result in own.tasks for run in result.runs)),
                "yes" if own.uses_model else "no",
            ]
            for own in entries
        ],
    )
    by_task = TextTable(
        "Score by task",
        ["task", *names],
        [
            [results[0].task, *map(task_score, results)]
            for results in zip(*(own.tasks for own in entries), strict=True)
        ],
    )
    chances = TextTable(
        "Probability that the row improves on the column",
        ["entry", *names],
        [
            [ours, *("" if own == ours else interval(improvement[ours][own], 2) for own in names)]
            for ours in names
        ],
    )
    return [scores, by_task] + [chances] * (len(entries) > 1)


def origins(entries: Sequence[Entry]) -> TextTable:
    rows = [
        [own.name, own.command, ", ".join(f"{k} {v}" for k, v in own.versions.items())]
        for own in entries
    ]
    return TextTable("How each entry was made", ["entry", "command", "versions"], rows)


def report_notes(entries: Sequence[Entry], left_out: Sequence[str]) -> list[str]:
    runs = [run for own in entries for result in own.tasks for run in result.runs]
    notes = ["0 is the LT or best-static, and 100 the optimum or the strongest rule."]
    notes += [TRAFFIC_NOTE] * any(run.half_width for run in runs)
    notes += [_FAILURE_NOTE] * any(run.error for run in runs)
    notes += ["A single seed has no interval."] * any(len(e.tasks[0].runs) == 1 for e in entries)
    return notes + [f"Left out, since not all ran them: {', '.join(left_out)}."] * bool(left_out)


def task_score(result: TaskResult) -> str:
    failed = sum(bool(run.error) for run in result.runs)
    text = interval(result.score) + f" ({failed} failed)" * bool(failed)
    (task,), half_width = tasks(result.task), max(run.half_width or 0 for run in result.runs)
    if noise := round(task.score(task.baseline.value - half_width), 1):
        text += f" (traffic ±{noise})"
    return text + " (not converged)" * (not all(run.converged for run in result.runs))
