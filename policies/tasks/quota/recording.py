"""The quota task's episode files."""

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from policies.tasks.periodic.recording import PeriodicRecorder

_RATIOS = ("min_ratio", "max_ratio")
# It rounds to 100%, and keeps offline RL libraries from taking the actions for whole numbers.
_INSIDE = 1 - 1e-5


class QuotaRecorder(PeriodicRecorder):
    share_label = "PRB utilisation (%)"

    def actions(self, scores: FloatArray, flows: IntArray) -> dict[str, np.ndarray]:
        """With the ratios that held in each period, which an `action_delay` sets apart."""
        held = {key: np.array([own[key] for own in self._periods]) for key in _RATIOS}
        return {"actions": scores.clip(-_INSIDE, _INSIDE)} | held

    def _shares(self, figures: dict[str, FloatArray]) -> FloatArray:
        return figures["prb_utilisation"] * self._engine.tables.spectrum
