"""Where a noisy, rising curve of violations against load crosses a limit."""

import math

import numpy as np

from policies.tasks.gaps import Estimate

FEWEST_TIMES, MOST_TIMES = 1 / 256, 256
# Violations are about a power of the load. This one stands in until two points give their own.
_USUAL_POWER, _LEAST_STEP, _LONGEST_STEP_DOWN, _LONGEST_STEP_UP = 3.0, 1.15, 4.0, 2.0
# How near to the answer a point must be, in the logarithm, if it is exact and if it is not.
_EXACT_TOLERANCE, _TOLERANCE, _MOST_POINTS = 1e-5, 0.005, 24
_FLOOR = 0.02


class Crossing:
    """The interval is where the limit lies within the violations' own confidence interval."""

    def __init__(self, limit: float) -> None:
        self.limit, self.found = float(limit), dict[float, Estimate]()

    def add(self, multiple: float, violations: Estimate) -> None:
        self.found[multiple] = violations

    def next_multiple(self) -> float | None:
        """First until the whole interval lies between two points, then at the answer itself."""
        if not self.found:
            return 1.0
        (low, _, high), least, most = self.roots(), min(self.found), max(self.found)
        if len(self.found) >= _MOST_POINTS:
            return None
        if high == math.inf and most < MOST_TIMES:
            return min(most * self._step(most, _LONGEST_STEP_UP), MOST_TIMES)
        if not low and least > FEWEST_TIMES:
            return max(least / self._step(least, _LONGEST_STEP_DOWN), FEWEST_TIMES)
        return None if self.is_settled() else self.roots()[1]

    def roots(self) -> tuple[float, float, float]:
        """The low end, the answer and the high end. Past the points they are 0 or inf."""
        low, middle, high = (self._root(side) for side in (1, 0, -1))
        return min(low, middle), middle, max(high, middle)

    def nearest(self) -> float:
        answer = min(max(self.roots()[1], FEWEST_TIMES), MOST_TIMES)
        return min(self.found, key=lambda own: abs(math.log(own / answer)))

    def is_settled(self) -> bool:
        low, answer, high = self.roots()
        if not 0 < answer < math.inf:
            return True
        tolerance = _EXACT_TOLERANCE
        if any(own.half_width for own in self.found.values()):
            tolerance = max(_TOLERANCE, min(high / answer - 1, 1 - low / answer, 0.1) / 2)
        return abs(math.log(self.nearest() / answer)) <= tolerance

    def _step(self, multiple: float, longest: float) -> float:
        away = abs(self._height(self.found[multiple].value)) / _USUAL_POWER
        # On a flat stretch the usual power is far too high.
        least = _LEAST_STEP ** min(len(self.found), 8)
        return min(max(1.05 * math.exp(away), least), longest)

    def _height(self, violations: float) -> float:
        """0 at the limit, and about logarithmic, since the curve is then nearly straight."""
        return math.log((min(max(violations, 0), 1) / self.limit + _FLOOR) / (1 + _FLOOR))

    def _root(self, side: int) -> float:
        """The last crossing, of the curve plus so many half-widths."""
        multiples = sorted(self.found)
        heights = [
            self._height(own.value + (side * (own.half_width or 0) if side else 0))
            for own in map(self.found.__getitem__, multiples)
        ]
        within = [number for number, height in enumerate(heights) if height <= 0]
        if not within or within[-1] == len(heights) - 1:
            return math.inf if within else 0.0
        around = slice(within[-1], within[-1] + 2)
        return float(np.exp(np.interp(0, heights[around], np.log(multiples[around]))))
