"""The largest multiple of a network's load at which a policy keeps the violations under a limit."""

import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from analytic import InputError, MethodError, Network, ResultWarning, load_scenario
from analytic.network.scenario.loading import ScenarioSource
from analytic.queueing.measurements import has_sla
from policies.loading import DEFAULT_POLICIES, PolicySource, needs_solving, resolve
from policies.scoring.api import long_run_keywords
from policies.scoring.files import checked_outputs, heading, traffic_words, write_capacities
from policies.scoring.headroom import with_headroom
from policies.scoring.methods import Settings
from policies.scoring.scores import Capacity, Score
from policies.scoring.scoring import loaded_tenants, score_all
from policies.toolkit.base import Estimate
from ranslice_gym import settings
from ranslice_gym.traffic.measured_load import measured_loads, multiplied
from ranslice_gym.traffic.options import at_measured_load, mean_offered_mbps

_FEWEST_TIMES, _MOST_TIMES = 1 / 256, 256
# Violations are about a power of the load. This one stands in until two points give their own.
_USUAL_POWER, _LEAST_STEP, _LONGEST_STEP_DOWN, _LONGEST_STEP_UP = 3.0, 1.15, 4.0, 2.0
# How near to the answer a point must be, in the logarithm, if it is exact and if it is not.
_EXACT_TOLERANCE, _TOLERANCE, _MOST_POINTS = 1e-5, 0.005, 24
_FLOOR = 0.02


class Crossing:
    """The interval is where the limit lies within the violations' own confidence interval."""

    def __init__(self, limit: float) -> None:
        self.limit, self.points = float(limit), dict[float, Estimate]()

    def next_multiple(self) -> float | None:
        """First until the whole interval lies between two points, then at the answer itself."""
        if not self.points:
            return 1.0
        (low, _, high), least, most = self.roots(), min(self.points), max(self.points)
        if len(self.points) >= _MOST_POINTS:
            return None
        if high == math.inf and most < _MOST_TIMES:
            return min(most * self._step(most, _LONGEST_STEP_UP), _MOST_TIMES)
        if not low and least > _FEWEST_TIMES:
            return max(least / self._step(least, _LONGEST_STEP_DOWN), _FEWEST_TIMES)
        return None if self.is_settled() else self.roots()[1]

    def roots(self) -> tuple[float, float, float]:
        """The low end, the answer and the high end. Past the points they are 0 or inf."""
        low, middle, high = (self._root(side) for side in (1, 0, -1))
        return min(low, middle), middle, max(high, middle)

    def nearest(self) -> float:
        answer = min(max(self.roots()[1], _FEWEST_TIMES), _MOST_TIMES)
        return min(self.points, key=lambda point: abs(math.log(point / answer)))

    def is_settled(self) -> bool:
        low, answer, high = self.roots()
        if not 0 < answer < math.inf:
            return True
        tolerance = _EXACT_TOLERANCE
        if any(point.half_width for point in self.points.values()):
            tolerance = max(_TOLERANCE, min(high / answer - 1, 1 - low / answer, 0.1) / 2)
        return abs(math.log(self.nearest() / answer)) <= tolerance

    def _step(self, multiple: float, longest: float) -> float:
        away = abs(self._height(self.points[multiple].value)) / _USUAL_POWER
        # On a flat stretch the usual power is far too high.
        least = _LEAST_STEP ** min(len(self.points), 8)
        return min(max(1.05 * math.exp(away), least), longest)

    def _height(self, violations: float) -> float:
        """0 at the limit, and about logarithmic, since the curve is then nearly straight."""
        return math.log((min(max(violations, 0), 1) / self.limit + _FLOOR) / (1 + _FLOOR))

    def _root(self, side: int) -> float:
        """The last crossing, of the curve plus so many half-widths."""
        multiples = sorted(self.points)
        heights = [
            self._height(point.value + (side * (point.half_width or 0) if side else 0))
            for point in map(self.points.__getitem__, multiples)
        ]
        within = [number for number, height in enumerate(heights) if height <= 0]
        if not within or within[-1] == len(heights) - 1:
            return math.inf if within else 0.0
        around = slice(within[-1], within[-1] + 2)
        return float(np.exp(np.interp(0, heights[around], np.log(multiples[around]))))


@settings.Capacity.taken_by
def capacity(
    scenario: ScenarioSource,
    policies: PolicySource | Iterable[PolicySource] = DEFAULT_POLICIES,
    **options: Any,
) -> list[Capacity]:
    """Find how much load each policy can carry, as `ranslice capacity` does.

    All providers' loads are multiplied alike, a daily or a measured one too. Each policy is scored
    at several multiples, and "best-static" and "back-off" are tuned anew for each. `csv` gets a row
    per policy and multiple, and `plot` the violations against the load. With an SLA the method
    "exact" is refused, since it cannot tell which flows are late.

    Args:
        scenario: A built-in name, a TOML file's path, a mapping with its keys, or a `Scenario`.
        policies: One or several, as in `evaluate`.
        **options: Those of `settings.Capacity`.

    Returns:
        A result per policy, in their order.

    Raises:
        InputError: For a wrong argument, a policy that does not fit, or an output that exists.
        MethodError: If the method does not suit a policy or the network's size.

    Example:
        >>> import policies
        >>> random, lt = policies.capacity("congested", ["random", "lt"], max_violations=0.02)
        >>> random.multiple < lt.multiple < 1
        True
    """
    request = settings.Capacity(options)
    keywords, method, progress = long_run_keywords(request), request.method, request.progress
    limit = keywords.pop("max_violations")
    table, picture = checked_outputs(request)
    if isinstance(policies, Iterator):
        policies = list(policies)
    network = at_measured_load(Network(scenario), request.measured_load)
    if has_sla(network) and needs_solving(method):
        raise MethodError(
            f'{network.scenario.name} has an SLA, and the method "{method}" cannot tell which '
            'flows are late, so it gives no capacity. Use the method "auto".'
        )
    stated = resolve(network, policies, keywords, request.seed, method)
    stated.check_all_used()
    if not (offered_mbps := mean_offered_mbps(network, stated.options.traffic.cycle(network))):
        raise InputError(f"{network.scenario.name}: it has no load to multiply.")

    def score_at(multiple: float, number: int) -> Score:
        loads = {p.name: multiple * p.arrival_rate for p in network.scenario.providers}
        measured = [multiplied(load, multiple) for load in measured_loads(request.measured_load)]
        scaled = keywords | {"measured_load": measured} if measured else keywords
        loaded = Network(load_scenario(network.scenario, loads=loads))
        call = resolve(loaded, policies, scaled, request.seed, method)
        alone = call._replace(candidates=[call.candidates[number]])
        how = Settings(method, request.flows, request.seed, request.jobs, limit=limit)
        return score_all(alone, how, None, progress)[0]

    load, results = traffic_words(network.scenario, keywords), []
    for number in range(len(stated.candidates)):
        crossing, scores, doubts = Crossing(limit), {}, {}
        while multiple := crossing.next_multiple():
            progress("Finding capacities", number, len(stated.candidates))
            with warnings.catch_warnings(record=True, action="always") as doubts[multiple]:
                scores[multiple] = score_at(multiple, number)
            crossing.points[multiple] = _violations(scores[multiple])
        result = _result(network, crossing, scores, load, offered_mbps)
        results.append(with_headroom(result, stated.candidates[number], scores))
        # A load far from the answer may overload the network, and tells nothing about it.
        for doubt in doubts[crossing.nearest()] or ():
            warnings.warn(doubt.message, stacklevel=2)
    progress("Finding capacities", len(results), len(results))
    if table:
        write_capacities(table, network.scenario, results)
    if picture:
        from policies.scoring.plots import plot_capacities

        plot_capacities(picture, heading(network.scenario, results, keywords), results)
    return results


def _violations(score: Score) -> Estimate:
    """With no SLA, no flow can be late."""
    if score.sla_violations:
        return score.sla_violations
    value, *spread = (
        float(np.mean([figures.tenants[name].blocking for name in loaded_tenants(score)]))
        for figures in filter(None, (score, score.half_width))
    )
    return Estimate(value, *spread)


def _result(
    network: Network, crossing: Crossing, scores: dict[float, Score], load: str, offered_mbps: float
) -> Capacity:
    (low, multiple, high), near = crossing.roots(), scores[crossing.nearest()]
    if not 0 < multiple < np.inf:
        over = f"over the limit even at {_FEWEST_TIMES:.2g}"
        said = f"under it at {_MOST_TIMES:g}" if multiple else over
        place = f'{network.scenario.name}, policy "{near.policy}"'
        message = f"{place}: the violations are {said} times the load."
        warnings.warn(message, ResultWarning, stacklevel=3)
    return Capacity(
        policy=near.policy,
        method="simulation" if near.half_width else near.method,
        idle=near.idle,
        task=near.task,
        converged=near.converged and crossing.is_settled(),
        max_violations=crossing.limit,
        multiple=multiple,
        low=low,
        high=high,
        offered_mbps=multiple * offered_mbps,
        multiples=sorted(scores),
        violations=[crossing.points[point] for point in sorted(scores)],
        multiple_of=load,
        base_mbps=offered_mbps,
        worst_tenant=near.worst_tenant,
        fidelity=near.fidelity,
    )
