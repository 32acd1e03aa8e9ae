"""The Lagrange multiplier of the constrained task: what violations cost, in spectrum."""

import math

import torch

# The agent aims at this share of the limit, so that it keeps the limit on other traffic too.
_MARGIN = 0.9
# In the multiplier's logarithm: how far a whole run can move it, and what it adds at once for an
# excess, which damps its swings.
_REACH, _DAMPING = 40.0, 0.5
_LEAST_LOG, _MOST_LOG = -8.0, 3.5
# The share of a run over which violations are averaged, and a review's weight against earlier ones.
_MEMORY, _REVIEW_WEIGHT = 0.01, 0.35
_FEWEST_STEPS = 400


class Multiplier:
    """Dual ascent on the violations that training sees.

    Training explores and starts short episodes, so it sees other violations than a score does.
    A review measures the agent as it is scored, and moves the aim by the ratio of the two.

    Args:
        steps: Those that each sub-environment takes in the run.

    Attributes:
        state: The logarithm of the multiplier times the limit, the recent violations over the
            limit, and the logarithm of that ratio. Checkpoints keep it.
    """

    def __init__(self, limit: float, steps: float) -> None:
        self._limit, self._steps = limit, max(steps, _FEWEST_STEPS)
        self.state = torch.tensor([0.0, 1.0, 0.0], dtype=torch.float64)

    def updated(self, violations: float) -> float:
        """The multiplier, after a step with this mean share of violations."""
        state = self.state.numpy()
        state[1] += (violations / self._limit - state[1]) / (_MEMORY * self._steps)
        excess = min(state[1] * math.exp(state[2]) / _MARGIN - 1, 1)
        state[0] = min(max(state[0] + _REACH * excess / self._steps, _LEAST_LOG), _MOST_LOG)
        return math.exp(state[0] + _DAMPING * excess) / self._limit

    def review(self, scored: float) -> None:
        state = self.state.numpy()
        # Far below the limit, both are too rare to compare.
        ratio = math.log((scored / self._limit + 0.05) / (state[1] + 0.05))
        state[2] += _REVIEW_WEIGHT * (ratio - state[2])
