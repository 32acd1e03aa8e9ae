"""What a controller did in each period of an episode, as periods.csv and as a plot."""

from abc import abstractmethod
from pathlib import Path

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import InputError
from analytic.core.files import write_csv
from policies.toolkit.base import (
    FORMAT_VERSION,
    MAX_RECORDED_BYTES,
    Recorder,
)
from ranslice_gym.periodic.dynamics import LOG_ENTRY
from ranslice_gym.sim.engine import Engine

# A flow's record takes about this much, and a period's log two entries for each.
_BYTES_PER_FLOW = 400
# More would not be legible.
_MOST_PROVIDERS, _MOST_POINTS = 7, 90


class PeriodicRecorder(Recorder):
    has_plot = True
    share_label: str

    def __init__(self, engine: Engine) -> None:
        super().__init__(engine)
        # The system gives such an array memory only as it fills.
        self._log = np.zeros(2 * MAX_RECORDED_BYTES // _BYTES_PER_FLOW, LOG_ENTRY)
        simulator = self._engine.simulator
        simulator.periods = simulator.periods._replace(log=self._log)
        self._periods: list[dict[str, FloatArray]] = []
        self._ends_s = [0.0]

    def note_step(self, before: IntArray) -> None:
        if self._log[0].number >= (most := len(self._log)):
            raise InputError(f"the episode has over {most:,} events, the limit. Shorten it.")
        extras = self._engine.extras_of(0)
        self._periods.append({key: figure for key, figure in extras.items() if figure.ndim})
        self._ends_s.append(self._ends_s[-1] + float(self._engine.buffers.dt_s[0]))

    def _by_period(self, key: str) -> FloatArray:
        return np.array([period[key] for period in self._periods])

    @abstractmethod
    def _shares(self, figures: dict[str, FloatArray]) -> FloatArray:
        """Each slice's share of the whole network's spectrum in each period, for the plot."""

    def write(self, folder: Path, picture: Path | None, title: str) -> None:
        """Also periods.csv, with a row per period and slice."""
        for time_s, size_mbit, index, number in self._log[1 : self._log[0].number + 1].tolist():
            if size_mbit:
                self.arrived(time_s, index, number, abs(size_mbit), size_mbit < 0)
            else:
                self.ended(time_s, index, number)
        super().write(folder, picture, title)
        figures = {key: self._by_period(key) for key in self._periods[0]}
        stacked, slices = np.dstack(list(figures.values())), self._network.scenario.slices
        columns = [
            key if figure.ndim == 2 else f"{key}_{column + 1}"
            for key, figure in figures.items()
            for column in range(np.atleast_3d(figure).shape[2])
        ]
        rows = (
            (end_s, slice_.name, *values, FORMAT_VERSION)
            for end_s, by_slice in zip(self._ends_s[1:], stacked, strict=True)
            for slice_, values in zip(slices, by_slice.tolist(), strict=True)
        )
        write_csv(folder / "periods.csv", ["time_s", "slice", *columns, "format_version"], rows)
        if picture:
            self._plot(picture, title, figures)

    def _plot(self, path: Path, title: str, figures: dict[str, FloatArray]) -> None:
        """Each provider's load, share of the spectrum and violations, over all cells.

        A violation counts when its flow arrived, so that it is a true share.
        """
        # Imported here, because matplotlib takes a second to load.
        from ranslice_gym.rendering.plots import drawing, legend_below, provider_colours

        network, ends_s = self._network, np.array(self._ends_s[1:])
        flows = self.outcomes(self._ends_s[-1])
        colours = provider_colours(network.scenario)
        providers = [p.name for p in network.scenario.providers if p.name in colours]
        providers = providers[:_MOST_PROVIDERS]
        members = np.array([[s.provider] for s in network.scenario.slices]) == providers
        starts = np.arange(0, len(ends_s), -(-len(ends_s) // _MOST_POINTS))
        edges_s, periods = np.append(0, ends_s)[[*starts, -1]], np.diff(starts, append=len(ends_s))
        offered_mbit = np.add.reduceat(figures["offered_mbit"] @ members, starts)
        shares = 100 * np.add.reduceat(self._shares(figures) @ members, starts) / periods[:, None]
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
                top, below = tops[:, index], tops[:, index] - shares[:, index]
                band = held.stairs(top, edges_s, baseline=below, fill=True, color=colour)
                handles.append(band)
            load.set(ylabel="offered load (Mbit/s)", ylim=(0, None), title=title)
            held.set(ylabel=self.share_label, ylim=(0, 100))
            missed.set(ylabel="late or blocked flows (%)", ylim=(0, None))
            missed.set(xlabel="time (s)", xlim=(0, ends_s[-1]))
            legend_below(figure, handles, providers)
