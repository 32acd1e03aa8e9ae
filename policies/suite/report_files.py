"""A report as Markdown, LaTeX and a plot. Importing this module loads matplotlib."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from analytic.core.files import check_output, write_whole
from policies.suite.entries import Entry, Summary, bootstrap, matrix, shares_above
from policies.suite.tables import TextTable, origins, report_notes, report_tables
from ranslice_gym.rendering.plots import colour, drawing, legend_below, line_style

_FILES = ("report.md", "report.tex", "profile.png", "profile.pdf")
_LATEX = {mark: "\\" + mark for mark in "&%$#_{}"} | {
    mark: rf"\text{name}{{}}"
    for mark, name in zip(
        "\\~^<>|", ("backslash", "asciitilde", "asciicircum", "less", "greater", "bar"), strict=True
    )
}
_LOWEST_SHOWN, _HIGHEST_SHOWN = -100, 200


def write_report(
    folder: Path,
    entries: Sequence[Entry],
    improvement: Mapping[str, Mapping[str, Summary]],
    left_out: Sequence[str],
    force: bool,
) -> None:
    markdown, latex, *pictures = paths = [folder / name for name in _FILES]
    for path in paths:
        check_output(path, force)
    tables, notes = report_tables(entries, improvement), " ".join(report_notes(entries, left_out))
    parts = [notes, *map(_markdown, tables), "![The performance profile](profile.png)"]
    write_whole(markdown, "\n\n".join([*parts, _markdown(origins(entries))]) + "\n")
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

    def row(cells: Sequence[str]) -> str:
        return "| " + " | ".join(map(text, cells)) + " |"

    lines = [row(table.header), "| --- " * len(table.header) + "|", *map(row, table.rows)]
    return "\n".join(lines)


def _latex(table: TextTable, notes: str = "") -> str:
    def text(cell: str) -> str:
        return " ".join(cell.split()).translate(str.maketrans(_LATEX))

    def row(cells: Sequence[str]) -> str:
        # The braces keep a leading [ or * from being taken for an argument of the line before.
        signed = (re.sub(r"(?<![^ \[])-(?=\d)", "$-$", text(cell)) for cell in cells)
        return "    {}" + " & ".join(signed) + r" \\"

    return "\n".join(
        [
            r"\begin{table}",
            r"  \centering",
            rf"  \caption{{{text(f'{table.title}. {notes}')}}}",
            rf"  \begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
            *(r"    \toprule", row(table.header), r"    \midrule"),
            *map(row, table.rows),
            *(r"    \bottomrule", r"  \end{tabular}", r"\end{table}"),
        ]
    )


def _draw_profile(paths: list[Path], entries: Sequence[Entry]) -> None:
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
