"""The fixed decision that holds the least spectrum, and keeps the violations under a limit."""

from bisect import bisect_left
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.network import channel_width_mhz
from policies.tasks.periodic.judges import Judge, Simulated, Tuning
from ranslice_gym.tasks.periodic.rewards import spectrum_shares

# From a judge and a decision to the best one that the judge's trials find near it.
Descent = Callable[[Judge, Any], Any]

_ROUNDS, _TRIALS_PER_ROUND = 7, (20, 120)
# A small network's budget buys longer trials, and a large one's few checks must still be long.
_MOST_EFFORT, _CHECKS_PER_BUDGET, _CHECKING_EFFORT = 8, 5, (8, 100)
# A decision that was tried before costs no time, but a search must not circle among those for ever.
_REPEAT = 0.01
# The check has noise of its own, and a score must still find the decision within the limit.
_MARGIN = 0.95
# At first, using up the whole limit is worth this share of the spectrum.
_FIRST_PRICE, _PRICE_STEP = 0.25, 3.0
_TIE_BREAK, _PENALTY = 1e-3, 1e3


class _Trial(NamedTuple):
    """By pool."""

    decision: Any
    held: FloatArray
    violations: FloatArray


class _Trials:
    """A judge of the spectrum that a decision holds and of its violations. It forgets no trial.

    Attributes:
        price: The spectrum that a share of violations of 1 is worth.
        limit: Violations past it cost far more than any spectrum.
    """

    def __init__(self, tuning: Tuning, stream: int) -> None:
        self._simulated, self._resources = Simulated(tuning, stream), tuning.resources
        network = tuning.resources.network
        self._shares = spectrum_shares(network, channel_width_mhz(network))
        self._tried: dict[bytes, _Trial] = {}
        self.trials_left, self.price, self.limit = 0.0, 0.0, np.inf

    def __call__(self, decision: Any) -> FloatArray:
        self.trials_left -= _REPEAT
        _, held, violations = self.of(decision)
        excess = 1 - 1 / max(violations.sum() / self.limit, 1)
        return held + (self.price + _PENALTY * excess / self.limit) * violations

    def of(self, decision: Any) -> _Trial:
        if (key := np.hstack(decision).tobytes()) not in self._tried:
            self.trials_left -= 1
            held = self._resources.held(decision) * self._shares
            by_pool = np.bincount(self._resources.pool_of_slice, held).astype(float)
            self._tried[key] = _Trial(decision, by_pool, self._simulated.per_second(decision))
        return self._tried[key]

    def violations(self, decision: Any) -> float:
        return float(self.of(decision).violations.sum())

    def cheapest(self) -> Any:
        """Of those that were tried, at today's price."""
        tried = self._tried.values()
        return min(tried, key=lambda own: (own.held + self.price * own.violations).sum()).decision

    def front(self) -> list[Any]:
        """Those that no other beats in both figures, from the least spectrum up."""
        found, fewest = [], np.inf
        for own in sorted(self._tried.values(), key=_figures):
            if own.violations.sum() < fewest:
                found.append(own.decision)
                fewest = own.violations.sum()
        return found


def least_spectrum(tuning: Tuning, safest: Any, descend: Descent, polish: Descent) -> Any:
    """If none keeps the limit, the one with the fewest violations.

    A search that is only told the limit gives all of it to the first slice that it tries. So
    violations get a price, which is moved until the best decision is at the limit. Longer runs on
    other traffic steer the price and make the choice, since a search fits its own traffic's luck.

    Args:
        safest: The decision with the fewest violations, as far as known.
    """
    assert tuning.max_violations
    limit, affordable = _MARGIN * tuning.max_violations, Simulated(tuning).trials_left
    trials = float(np.clip(affordable / 2, *_TRIALS_PER_ROUND))
    search = _Trials(tuning.with_effort(min(affordable / 2 / trials, _MOST_EFFORT)), 0)
    effort = float(np.clip(affordable / _CHECKS_PER_BUDGET, *_CHECKING_EFFORT))
    check = _Trials(tuning.with_effort(effort), 1)
    search.price = _FIRST_PRICE * search.of(safest).held.sum() / limit
    step, was_over = _PRICE_STEP, None
    for _ in range(_ROUNDS):
        search.trials_left = trials
        decision = descend(search, search.cheapest())
        is_over = check.violations(decision) > limit
        step **= 0.5 if was_over not in (None, is_over) else 1
        search.price, was_over = search.price * (step if is_over else 1 / step), is_over

    def best() -> Any:
        front = search.front()
        bisect_left(front, True, key=lambda own: check.violations(own) <= limit)
        check.of(safest)
        checked = check.front()
        return next((own for own in checked if check.violations(own) <= limit), checked[-1])

    # Whole channels leave room under the limit, which no price can use up.
    decision = best()
    room = limit - check.violations(decision)
    search.limit = max(search.violations(decision) + room, 1e-9)
    search.price, search.trials_left = _TIE_BREAK / limit, 2 * trials
    polish(search, decision)
    return best()


def _figures(trial: _Trial) -> tuple[float, float]:
    return round(trial.held.sum(), 9), trial.violations.sum()
