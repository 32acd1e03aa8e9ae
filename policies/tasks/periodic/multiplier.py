"""The Lagrange multiplier of the constrained task: what violations cost, in spectrum."""

import math

import torch

# The agent aims at this share of the limit, so that it keeps the limit on other traffic too.
_MARGIN = 0.9
# In the multiplier's logarithm: how far a steady excess moves it over a whole run, and what it adds
# at once for the excess's logarithm. An agent answers late, so without the second it would swing.
_REACH, _DAMPING = 15.0, 1.5
# A beginner is over the limit at any price. With a higher one it settles on too much spectrum.
_LEAST_LOG, _MOST_LOG = -3.0, 1.0
# The share of a run over which violations are averaged, and a review's weight against earlier ones.
_MEMORY, _REVIEW_WEIGHT = 0.01, 0.5
_FEWEST_STEPS = 400
# Rare violations come in bursts, and a lower cap would forgive them.
_MOST_OVER_AIM = 30
_LEAST_SPECTRUM = 0.01


class Multiplier:
    """Dual ascent on the violations that training sees.

    Training explores and starts short episodes, so it sees other violations than a score does.
    A review measures the agent as it is scored, and moves the aim by the ratio of the two.

    Args:
        steps: Those that each sub-environment takes in the run.

    Attributes:
        state: The logarithm of what the limit costs over the spectrum held, the recent violations
            over the limit, and the logarithm of that ratio. Checkpoints keep it.
    """

    def __init__(self, limit: float, steps: float) -> None:
        self._limit, self._steps = limit, max(steps, _FEWEST_STEPS)
        self.state = torch.tensor([0.0, 1.0, 0.0], dtype=torch.float64)

    def updated(self, violations: float, spectrum: float) -> float:
        """The multiplier, after a step with these means."""
        state = self.state.numpy()
        state[1] += (violations / self._limit - state[1]) / (_MEMORY * self._steps)
        over_aim = min(state[1] * math.exp(state[2]) / _MARGIN, _MOST_OVER_AIM)
        state[0] += _REACH * (over_aim - 1) / self._steps
        state[0] = min(max(state[0], _LEAST_LOG), _MOST_LOG)
        damping = min(max(over_aim, 0.5), 3) ** _DAMPING
        return math.exp(state[0]) * damping * max(spectrum, _LEAST_SPECTRUM) / self._limit

    def review(self, scored: float) -> None:
        state = self.state.numpy()
        # Far below the limit, both are too rare to compare.
        ratio = math.log((scored / self._limit + 0.05) / (state[1] + 0.05))
        state[2] += _REVIEW_WEIGHT * (ratio - state[2])
