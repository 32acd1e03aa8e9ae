"""Simulate a constrained agent as it will be scored, while it trains."""

from copy import deepcopy
from typing import Any

from torch import nn

from analytic.metrics.kpis import violation_samples
from analytic.metrics.measurements import long_run_measurements
from policies.evaluation.methods import MIN_FLOWS, Settings, find_occupancy
from policies.tasks.base import Candidate

# The flows of one review, as a share of those that the run trains on.
_SHARE, _MOST_FLOWS = 0.01, 150_000


class Reviews:
    """Each has traffic of its own, which no usual score has."""

    def __init__(self, config: Any, module: nn.Module) -> None:
        self._config, self._module = config, module
        trained_on = config.steps * config.options.task.period_s * config.network.arrival_rate.sum()
        self._flows = min(max(int(_SHARE * trained_on), MIN_FLOWS), _MOST_FLOWS)
        self._last_within: dict[str, Any] | None = None

    def violations(self, candidate: Candidate, steps: int) -> float:
        """If the last review fails, the agent goes back to the latest weights that passed one."""
        settings = Settings(flows=self._flows, seed=2**30 + steps % 2**30)
        found = find_occupancy(candidate, "simulation", settings)
        samples = violation_samples(long_run_measurements(candidate.network, found))
        assert samples is not None
        if samples[0] <= self._config.constraint.max_violations:
            self._last_within = deepcopy(self._module.state_dict())
        elif steps >= self._config.steps and self._last_within:
            self._module.load_state_dict(self._last_within)
        return float(samples[0])
