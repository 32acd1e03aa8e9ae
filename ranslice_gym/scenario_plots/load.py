"""A measured load over time: the whole of it, and each series."""

from datetime import timedelta
from pathlib import Path

import numpy as np
from matplotlib import dates

from analytic.core.arrays import BoolArray
from ranslice_gym.rendering.figure import label_rows
from ranslice_gym.rendering.plots import colour, drawing, legend_below
from ranslice_gym.traffic.volumes.series import Export

_MOST_LINES, _MOST_POINTS = 7, 1_500


def draw_load(
    path: Path, export: Export, chosen: BoolArray, names: list[str], colours: list[str | None]
) -> None:
    """A few series get a line each. Many get a row each, shaded by the share of its own peak."""
    steps = export.values.shape[1]
    starts = np.arange(0, steps, pooled := -(-steps // _MOST_POINTS))
    values = np.add.reduceat(export.values, starts, axis=1) / np.diff(starts, append=steps)
    first, step = export.start.replace(tzinfo=None), timedelta(seconds=export.step_s)
    edges = dates.date2num([first + int(own) * step for own in (*starts, steps)])
    title = f"{export.path.name}: {export.columns['volume']}"
    title += f", as means of {pooled} steps" * (pooled > 1)
    with drawing(path, size=(11, 4 if len(values) == 1 else 7)) as figure:
        whole, *others = figure.subplots(1 + (len(values) > 1), sharex=True, squeeze=False).ravel()
        whole.stairs(values.sum(axis=0), edges, color="#333333", baseline=None)
        whole.set(title=title, ylabel="all series" if others else "volume", ylim=(0, None))
        bounds = np.flatnonzero(np.diff(~chosen[starts], prepend=False, append=False))
        for begin, end in edges[bounds].reshape(-1, 2):
            span = whole.axvspan(begin, end, color="#000000", alpha=0.12, lw=0)
            whole.legend([span], ["left out"], loc="upper right", frameon=True)
        for axes in others:
            if len(values) <= _MOST_LINES:
                lines = [
                    axes.stairs(own, edges, color=colours[n] or colour(n), baseline=None, alpha=0.8)
                    for n, own in enumerate(values)
                ]
                axes.set(ylabel="each series", ylim=(0, None))
                legend_below(figure, lines, names)
                continue
            shares = values / values.max(axis=1, keepdims=True).clip(1e-300)
            extent = edges[0], edges[-1], len(values) - 0.5, -0.5
            image = axes.imshow(shares, cmap="Blues", aspect="auto", extent=extent, vmin=0)
            figure.colorbar(image, ax=axes, label="share of its own peak")
            label_rows(axes, names)
            axes.grid(False)
        locator = dates.AutoDateLocator()
        whole.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        whole.set_xlim(edges[0], edges[-1])
