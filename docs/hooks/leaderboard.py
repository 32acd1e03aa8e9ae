"""Fills docs/leaderboard.md from the results in leaderboard/results/, and the suite's tasks."""

import re
from pathlib import Path

from policies import suite
from policies.suite.entries import Entry, read_entry
from policies.suite.reporting import TextTable, markdown_table, report_tables, task_score

DOCS = Path(__file__).parents[1]
PAGES = DOCS / "leaderboard.md", DOCS / "suite.md"
RESULTS = DOCS.parent / "leaderboard" / "results"


def filled(page: str) -> str:
    """With a fresh table under each comment such as `<!-- table: quick -->`."""
    entries = [read_entry(path) for path in sorted(RESULTS.glob("*.json"))]
    return re.sub(
        r"(<!-- table: (\w+) -->\n)(?:\n(?:\|.*\n)+)?",
        lambda match: f"{match[1]}\n{markdown_table(_table(match[2], entries))}\n",
        page,
    )


def _table(name: str, entries: list[Entry]) -> TextTable:
    if name == "tasks":
        return _tasks()
    if name in ("whole", "quick"):
        return _ranking(entries, quick=name == "quick")
    return _by_task(entries, [task.name for task in suite.tasks(name)])


def _tasks() -> TextTable:
    def described(reference: suite.Reference) -> str:
        spread = f" ±{reference.half_width:.2g}" if reference.half_width else ", exact"
        return f"{reference.policy}: {reference.value:.4g}{spread}"

    rows = [
        [
            f"{task.name} (quick)" if task.quick else task.name,
            task.about,
            f"{task.steps:,}",
            task.figure,
            described(task.baseline),
            described(task.best),
        ]
        for task in suite.tasks()
    ]
    return TextTable("", ["task", "about", "steps", "figure", "scores 0", "scores 100"], rows)


def _ranking(entries: list[Entry], quick: bool) -> TextTable:
    """Of the entries that ran every one of those tasks."""
    needed = {task.name for task in suite.tasks(quick=quick)}
    whole = [entry for entry in entries if needed <= {result.task for result in entry.tasks}]
    return report_tables(suite.report(whole, quick=quick))[0]


def _by_task(entries: list[Entry], names: list[str]) -> TextTable:
    rows = []
    for entry in entries:
        scores = {result.task: task_score(result) for result in entry.tasks}
        if scores.keys() & names:
            cells = [scores.get(name, "") for name in names]
            rows.append([entry.name, "yes" if entry.uses_model else "no", *cells])
    header = ["entry", "uses the model", *(name.partition("/")[2] for name in names)]
    return TextTable("", header, rows)


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(filled(path.read_text("utf-8")), "utf-8")
