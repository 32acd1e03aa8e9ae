"""What a controller did in each period of an episode, as a plot."""

from pathlib import Path

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.network.network import Network
from ranslice_gym.rendering.plots import drawing, legend_below, provider_colours

_MOST_PROVIDERS, _MOST_POINTS = 7, 90


def plot_periods(
    path: Path,
    title: str,
    network: Network,
    ends_s: FloatArray,
    offered_mbit: FloatArray,
    shares: FloatArray,
    share_label: str,
    flows: FloatArray,
) -> None:
    """Each provider's load, share of the spectrum and violations, over all cells.

    A violation counts when its flow arrived, by `Recorder.outcomes`, so that it is a true share.
    """
    colours = provider_colours(network.scenario)
    providers = [own.name for own in network.scenario.providers if own.name in colours]
    providers = providers[:_MOST_PROVIDERS]
    members = np.array(
        [[s.provider == name for name in providers] for s in network.scenario.slices]
    )
    starts = np.arange(0, len(ends_s), -(-len(ends_s) // _MOST_POINTS))
    edges_s, periods = np.append(0, ends_s)[[*starts, -1]], np.diff(starts, append=len(ends_s))
    offered_mbit = np.add.reduceat(offered_mbit @ members, starts)
    shares = 100 * np.add.reduceat(shares @ members, starts) / periods[:, None]
    counts = np.zeros((2, len(starts), network.num_slices))
    bins = np.searchsorted(edges_s[1:-1], flows[:, 0], "right"), flows[:, 1].astype(int)
    np.add.at(counts[0], bins, 1)
    np.add.at(counts[1], bins, flows[:, 2] + flows[:, 3])
    violations = 100 * (counts[1] @ members) / (counts[0] @ members).clip(1)
    with drawing(path, size=(9, 7)) as figure:
        load, held, missed = figure.subplots(3, sharex=True)
        handles, tops = [], shares.cumsum(axis=1)
        for index, colour in enumerate(map(colours.get, providers)):
            line = {"color": colour, "linewidth": 1.5, "baseline": None}
            load.stairs(offered_mbit[:, index] / np.diff(edges_s), edges_s, **line)
            missed.stairs(violations[:, index], edges_s, **line)
            below = tops[:, index] - shares[:, index]
            handles.append(
                held.stairs(tops[:, index], edges_s, baseline=below, fill=True, color=colour)
            )
        load.set(ylabel="offered load (Mbit/s)", ylim=(0, None), title=title)
        held.set(ylabel=share_label, ylim=(0, 100))
        missed.set(
            ylabel="late or blocked flows (%)",
            xlabel="time (s)",
            ylim=(0, None),
            xlim=(0, ends_s[-1]),
        )
        legend_below(figure, handles, providers)
