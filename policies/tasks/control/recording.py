"""The control task's episode files."""

from pathlib import Path

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.csv_files import write_csv
from analytic.core.errors import InputError
from analytic.divisions.scores import divide_by_scores, scores_of
from policies.tasks.recording import FORMAT_VERSION, MAX_RECORDED_BYTES, Recorder
from ranslice_gym.tasks.control.period_state import LOG_ENTRY
from ranslice_gym.tasks.engine import Engine

# A flow's record takes about this much, and a period's log two entries for each.
_BYTES_PER_FLOW = 400


class ControlRecorder(Recorder):
    has_plot = True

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

    def actions(self, scores: FloatArray, flows: IntArray) -> dict[str, np.ndarray]:
        resources = self._engine.simulator.resources
        division = divide_by_scores(resources, scores)
        actions = {"actions": scores_of(resources, division), "active": division.active(flows)}
        return actions | division._asdict()

    def write(self, folder: Path, picture: Path | None, title: str) -> None:
        """Also periods.csv, with a row per period and slice."""
        for time_s, size_mbit, index, number in self._log[1 : self._log[0].number + 1].tolist():
            if size_mbit:
                self.arrived(time_s, index, number, abs(size_mbit), size_mbit < 0)
            else:
                self.ended(time_s, index, number)
        super().write(folder, picture, title)
        figures = {key: np.array([own[key] for own in self._periods]) for key in self._periods[0]}
        table, slices = np.stack(list(figures.values()), axis=-1), self._network.scenario.slices
        rows = (
            (end_s, slice_.name, *values, FORMAT_VERSION)
            for end_s, by_slice in zip(self._ends_s[1:], table, strict=True)
            for slice_, values in zip(slices, by_slice.tolist(), strict=True)
        )
        write_csv(folder / "periods.csv", ["time_s", "slice", *figures, "format_version"], rows)
        if picture:
            # Imported here, because matplotlib takes a second to load.
            from policies.tasks.control.period_plot import plot_periods

            flows = self.outcomes(self._ends_s[-1])
            plot_periods(picture, title, self._network, np.array(self._ends_s[1:]), figures, flows)
