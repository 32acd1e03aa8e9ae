"""The control task's episode files."""

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.divisions.scores import divide_by_scores, scores_of
from policies.tasks.periodic.recording import PeriodicRecorder


class ControlRecorder(PeriodicRecorder):
    share_label = "share of the channels (%)"

    def actions(self, scores: FloatArray, flows: IntArray) -> dict[str, np.ndarray]:
        resources = self._engine.simulator.resources
        division = divide_by_scores(resources, scores)
        actions = {"actions": scores_of(resources, division), "active": division.active(flows)}
        return actions | division._asdict()

    def _shares(self, figures: dict[str, FloatArray]) -> FloatArray:
        return figures["channels"] / self._network.num_channels
