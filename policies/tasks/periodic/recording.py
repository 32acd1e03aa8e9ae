"""A periodic task's episode files."""

from abc import abstractmethod
from pathlib import Path

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.csv_files import write_csv
from analytic.core.errors import InputError
from policies.tasks.recording import FORMAT_VERSION, MAX_RECORDED_BYTES, Recorder
from ranslice_gym.tasks.engine import Engine
from ranslice_gym.tasks.periodic.figures import LOG_ENTRY

# A flow's record takes about this much, and a period's log two entries for each.
_BYTES_PER_FLOW = 400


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
        self._periods.append({key: own for key, own in extras.items() if own.ndim})
        self._ends_s.append(self._ends_s[-1] + float(self._engine.buffers.dt_s[0]))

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
        figures = {key: np.array([own[key] for own in self._periods]) for key in self._periods[0]}
        table, slices = np.dstack(list(figures.values())), self._network.scenario.slices
        columns = [
            key if own.ndim == 2 else f"{key}_{column + 1}"
            for key, own in figures.items()
            for column in range(np.atleast_3d(own).shape[2])
        ]
        rows = (
            (end_s, slice_.name, *values, FORMAT_VERSION)
            for end_s, by_slice in zip(self._ends_s[1:], table, strict=True)
            for slice_, values in zip(slices, by_slice.tolist(), strict=True)
        )
        write_csv(folder / "periods.csv", ["time_s", "slice", *columns, "format_version"], rows)
        if picture:
            # Imported here, because matplotlib takes a second to load.
            from policies.tasks.periodic.period_plot import plot_periods

            flows = self.outcomes(self._ends_s[-1])
            ends_s, shown = (
                np.array(self._ends_s[1:]),
                (figures["offered_mbit"], self._shares(figures)),
            )
            plot_periods(picture, title, self._network, ends_s, *shown, self.share_label, flows)
