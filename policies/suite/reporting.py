"""Compare studies: as a record, as tables of text, and as Markdown, LaTeX and a plot."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from pathlib import Path
from typing import NamedTuple

import numpy as np

from analytic import InputError
from analytic.core.arrays import FloatArray
from analytic.core.files import check_output, write_whole
from policies.suite.definitions import tasks
from policies.suite.entries import (
    Entry,
    JsonRecord,
    Summary,
    TaskResult,
    bootstrap,
    chance_of_improvement,
    interquartile_mean,
    matrix,
    read_entry,
    runs_of,
    shares_above,
    summary,
)

Source = Entry | str | os.PathLike[str]
_TRAFFIC_NOTE = '"traffic" is the 95% interval of a simulated score, by the luck of its flows.'
_FAILURE_NOTE = "A failed run ranks below all others. If over a quarter fail, there is no score."
_FILES = ("report.md", "report.tex", "profile.png", "profile.pdf")
_LATEX = {mark: "\\" + mark for mark in "&%$#_{}"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_LOWEST_SHOWN, _HIGHEST_SHOWN = -100, 200


@dataclass(frozen=True)
class Report(JsonRecord):
    """Studies side by side, as `report` returns them.

    Attributes:
        tasks: The names of the tasks that all of them ran. Only these count.
        left_out: The names of those that only some of them ran.
        entries: The studies on the common tasks, from the highest score down.
        improvement: By the names of two studies, the probability that a seed of the first beats a
            seed of the second on a random task.
    """

    tasks: list[str]
    left_out: list[str]
    entries: list[Entry]
    improvement: dict[str, dict[str, Summary]]


def report(
    studies: Source | Iterable[Source],
    *,
    only: str | Iterable[str] | None = None,
    quick: bool = False,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
) -> Report:
    """Compare studies on the tasks that all of them ran, as `ranslice suite report` does.

    Args:
        studies: Each a study's folder, its results.json, or what `run` returned.
        only: Names of tasks, or "event", "control" or "quota" for all of that kind. By default all.
        quick: Compare only on the quick part.
        out: A folder for the tables as report.md and report.tex, and the performance profile as
            profile.png and profile.pdf. By default nothing is written.
        force: Replace those files if they exist.

    Returns:
        The studies' scores, and the probability that each improves on each other.

    Raises:
        InputError: If a study cannot be read, two have one name, or they share no task.

    Example:
        >>> from policies import suite
        >>> options = {"only": "event/congested", "seeds": 1}
        >>> lt = suite.run(lambda *_: "lt", out="lt", **options)
        >>> search = suite.run(lambda *_: "max-weight", out="search", **options)
        >>> suite.report([lt, search]).improvement["search"]["lt"].value
        1.0
    """
    sources = [studies] if isinstance(studies, Entry | str | os.PathLike) else list(studies)
    given = [s if isinstance(s, Entry) else read_entry(Path(s).expanduser()) for s in sources]
    names = [entry.name for entry in given]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(
            f'Two studies are named "{twice[0]}". Run one again with --resume and another --name, '
            "which trains nothing anew."
        )
    ran = [{result.task: result.runs for result in entry.tasks} for entry in given]
    wanted = [task.name for task in tasks(only, quick=quick)]
    if not (common := [name for name in wanted if all(name in runs for runs in ran)]):
        raise InputError("The studies have none of these tasks in common.")
    left_out = [name for name in wanted if name not in common and any(name in runs for runs in ran)]
    entries, scores = [], {}
    for entry, runs in zip(given, ran, strict=True):
        results = [TaskResult(name, summary([runs[name]]), runs[name]) for name in common]
        by_task = [result.runs for result in results]
        entries.append(replace(entry, score=summary(by_task), tasks=results))
        scores[entry.name] = matrix(by_task)
    entries.sort(key=lambda entry: _standing(scores[entry.name]), reverse=True)
    improvement: dict[str, dict[str, Summary]] = {entry.name: {} for entry in entries}
    for ours, theirs in permutations(improvement, 2):
        improvement[ours][theirs] = chance_of_improvement(scores[ours], scores[theirs])
    comparison = Report(common, left_out, entries, improvement)
    if out is not None:
        _write_report(Path(out).expanduser(), comparison, force)
    return comparison


def _standing(scores: FloatArray) -> tuple[float, float]:
    """Among studies with one score, or with none, fewer failures come first."""
    return float(interquartile_mean(scores)), float(np.isfinite(scores).mean())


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


def report_tables(comparison: Report) -> list[TextTable]:
    entries, improvement = comparison.entries, comparison.improvement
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


def _write_report(folder: Path, comparison: Report, force: bool) -> None:
    markdown, latex, *pictures = paths = [folder / name for name in _FILES]
    for path in paths:
        check_output(path, force)
    entries, tables = comparison.entries, report_tables(comparison)
    notes = " ".join(report_notes(entries, comparison.left_out))
    rows = [[e.name, e.command, ", ".join(map(" ".join, e.versions.items()))] for e in entries]
    origins = TextTable("How each entry was made", ["entry", "command", "versions"], rows)
    parts = [notes, *map(_markdown, tables), "![The performance profile](profile.png)"]
    write_whole(markdown, "\n\n".join([*parts, _markdown(origins)]) + "\n")
    parts = ["% These tables need \\usepackage{booktabs}.", _latex(tables[0], notes)]
    write_whole(latex, "\n\n".join([*parts, *map(_latex, tables[1:])]) + "\n")
    _draw_profile(pictures, entries)


def _markdown(table: TextTable) -> str:
    return f"**{table.title}**\n\n{markdown_table(table)}"


def markdown_table(table: TextTable) -> str:
    def text(cell: str) -> str:
        cell = " ".join(cell.split()).replace("&", "&amp;").replace("<", "&lt;")
        # An interval's brackets make no link, and read better unescaped.
        return re.sub(r"([\\`*_|]|\](?=[(\[]))", r"\\\1", cell).replace("$", "&#36;")

    rows = [table.header, ["---"] * len(table.header), *table.rows]
    return "\n".join(f"| {' | '.join(map(text, row))} |" for row in rows)


def _latex(table: TextTable, notes: str = "") -> str:
    def text(cell: str) -> str:
        return " ".join(cell.split()).translate(str.maketrans(_LATEX))

    def row(cells: Sequence[str]) -> str:
        # The braces keep a leading [ or * from being taken for an argument of the line before.
        signed = (re.sub(r"(?<![^ \[])-(?=\d)", "$-$", text(cell)) for cell in cells)
        return "    {}" + " & ".join(signed) + r" \\"

    lines = [
        r"\begin{table}",
        r"  \centering",
        rf"  \caption{{{text(f'{table.title}. {notes}')}}}",
        rf"  \begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
        *(r"    \toprule", row(table.header), r"    \midrule"),
        *map(row, table.rows),
        *(r"    \bottomrule", r"  \end{tabular}", r"\end{table}"),
    ]
    return "\n".join(lines)


def _draw_profile(paths: list[Path], entries: Sequence[Entry]) -> None:
    # Imported here, because matplotlib takes a second to load.
    from ranslice_gym.rendering.plots import colour, drawing, legend_below, line_style

    matrices = [matrix([result.runs for result in entry.tasks]) for entry in entries]
    lowest = np.clip(min(scores.min() for scores in matrices), _LOWEST_SHOWN, 0) - 5
    highest = np.clip(max(scores.max() for scores in matrices), 100, _HIGHEST_SHOWN) + 5
    thresholds = np.linspace(lowest, highest, 200)
    with drawing(*paths, size=(7.5, 4.2)) as figure:
        axes, lines = figure.subplots(), []
        for number, scores in enumerate(matrices):
            shares = shares_above(scores, thresholds)
            lines += axes.plot(thresholds, shares, **line_style(number))
            band = bootstrap(lambda drawn: shares_above(drawn, thresholds), scores)
            axes.fill_between(thresholds, *band, color=colour(number), alpha=0.15, linewidth=0)
        axes.set(xlabel="score", ylabel="share of runs that score more", ylim=(-0.02, 1.02))
        axes.set(xlim=(lowest, highest), title="Performance profile, with 95% bands")
        legend_below(figure, lines, [entry.name for entry in entries])
