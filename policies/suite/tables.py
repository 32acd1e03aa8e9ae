"""The suite's results as cells of text, for the terminal, Markdown and LaTeX."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from policies.suite.definitions import tasks
from policies.suite.entries import Entry, Summary, TaskResult, runs_of

_TRAFFIC_NOTE = '"traffic" is the 95% interval of a simulated score, by the luck of its flows.'
_FAILURE_NOTE = "A failed run ranks below all others. If over a quarter fail, there is no score."


class TextTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def interval(summary: Summary | None, decimals: int = 1) -> str:
    if summary is None:
        return "no score"
    value = f"{summary.value:z.{decimals}f}"
    if summary.low is None or summary.high is None:
        return value
    low, high = f"{summary.low:z.{decimals}f}", f"{summary.high:z.{decimals}f}"
    return value if low == high else f"{value} [{low}, {high}]"


def report_tables(
    entries: Sequence[Entry], improvement: Mapping[str, Mapping[str, Summary]]
) -> list[TextTable]:
    names, scores = [entry.name for entry in entries], []
    for entry in entries:
        seeds, failed = len(entry.tasks[0].runs), sum(bool(run.error) for run in runs_of(entry))
        uses_model = "yes" if entry.uses_model else "no"
        scores.append([entry.name, interval(entry.score), str(seeds), str(failed), uses_model])
    by_task = [
        [results[0].task, *map(task_score, results)]
        for results in zip(*(entry.tasks for entry in entries), strict=True)
    ]
    title = "Score: the interquartile mean over tasks and seeds [95% confidence interval]"
    tables = [
        TextTable(title, ["entry", "score", "seeds", "failed runs", "uses the model"], scores),
        TextTable("Score by task", ["task", *names], by_task),
    ]
    if len(entries) > 1:
        chances = [
            [row, *("" if name == row else interval(improvement[row][name], 2) for name in names)]
            for row in names
        ]
        title = "Probability that the row improves on the column"
        tables.append(TextTable(title, ["entry", *names], chances))
    return tables


def origins(entries: Sequence[Entry]) -> TextTable:
    rows = [
        [entry.name, entry.command, ", ".join(map(" ".join, entry.versions.items()))]
        for entry in entries
    ]
    return TextTable("How each entry was made", ["entry", "command", "versions"], rows)


def report_notes(entries: Sequence[Entry], left_out: Sequence[str]) -> list[str]:
    runs = [run for entry in entries for run in runs_of(entry)]
    notes = ["0 is the LT or best-static, and 100 the optimum or the strongest rule."]
    if any(run.half_width for run in runs):
        notes.append(_TRAFFIC_NOTE)
    if any(run.error for run in runs):
        notes.append(_FAILURE_NOTE)
    if any(len(entry.tasks[0].runs) == 1 for entry in entries):
        notes.append("A single seed has no interval.")
    if left_out:
        notes.append(f"Left out, since not all ran them: {', '.join(left_out)}.")
    return notes


def task_score(result: TaskResult) -> str:
    text = interval(result.score)
    if failed := sum(bool(run.error) for run in result.runs):
        text += f" ({failed} failed)"
    (task,), half_width = tasks(result.task), max(run.half_width or 0 for run in result.runs)
    if noise := round(task.score(task.baseline.value - half_width), 1):
        text += f" (traffic ±{noise})"
    if not all(run.converged for run in result.runs):
        text += " (not converged)"
    return text
