"""The optimal policy, and the cache that keeps costly ones."""

import hashlib
import json
import warnings
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from analytic.allocation.greedy import lookup_table_rule
from analytic.allocation.scores import scores_for
from analytic.allocation.table import look_up
from analytic.allocation.table_files import read_table, write_table
from analytic.core.arrays import FloatArray
from analytic.core.cache import cache_folder
from analytic.core.errors import InputError, MethodError, ResultWarning
from analytic.markov.state_space import total_states
from analytic.metrics.kpis import kpi_samples
from analytic.network import Network
from analytic.solvers.exact import solve_exact
from analytic.solvers.policy_iteration import Optimum, allocations_to_try, find_optimum
from policies.tasks.event.baselines.allocator import Allocator
from ranslice_gym.sim.snapshot import Snapshot

# Raise it when a change to the model or the solver outdates cached solutions.
_SOLUTION_VERSION = 1
# A round over this many allocations takes a second or two.
_QUICK_ALLOCATIONS, _QUICK_STATES = 25_000_000, 20_000
_WORTH_CACHING_ALLOCATIONS = 1_000_000


class Solution(NamedTuple):
    optimum: Optimum
    lt_cost: float


class Optimal(Allocator):
    """The least long-run isolation cost, by policy iteration at each load that it meets."""

    name = "optimal"
    separable = True

    def __init__(self) -> None:
        self._setting: tuple[Network, bool] | None = None

    def prepare(self, network: Network, idle: bool, seed: int) -> None:
        allocations_to_try(network, idle)

    def solution(self, network: Network, idle: bool) -> Solution:
        if self._setting != (network, idle):
            self._solution, self._setting = solve(network, idle), (network, idle)
        return self._solution

    def allocate(self, snapshot: Snapshot) -> FloatArray:
        parts = self.solution(snapshot.network, snapshot.idle).optimum.parts
        return scores_for(look_up(parts, snapshot.flows, snapshot.network.num_channels))


def solve(network: Network, idle: bool) -> Solution:
    """From the cache if it is there and whole. A cache that cannot be written is done without."""
    is_costly = allocations_to_try(network, idle) >= _WORTH_CACHING_ALLOCATIONS
    if is_costly and (cached := _read_cached(network, idle)):
        return cached
    optimum = find_optimum(network, idle)
    under_lt = solve_exact(network, lookup_table_rule(network.rate_model))
    lt_cost = float(kpi_samples(network, under_lt).isolation_cost[0])
    if not optimum.certified:
        warnings.warn(
            f"{network.scenario.name}: policy iteration did not converge. Its cost is "
            f"{optimum.cost:.6g}, and the proven bound is {optimum.lower_bound:.6g}.",
            ResultWarning,
            stacklevel=2,
        )
    elif is_costly:
        path = _cache_path(network, idle)
        notes = {"key": path.stem, "costs": [optimum.cost, optimum.lower_bound, lt_cost]}
        with suppress(InputError):
            write_table(path, network, optimum.parts, notes)
    return Solution(optimum, lt_cost)


def solution_at_hand(network: Network, idle: bool) -> Solution | None:
    """The solution if it is cached or quick to find."""
    try:
        allocations = allocations_to_try(network, idle)
    except MethodError:
        return None
    if allocations <= _QUICK_ALLOCATIONS and total_states(network) <= _QUICK_STATES:
        return solve(network, idle)
    return _read_cached(network, idle)


def _cache_path(network: Network, idle: bool) -> Path:
    content = network.scenario.to_mapping() | {"name": "", "idle": idle, "v": _SOLUTION_VERSION}
    key = hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
    return cache_folder() / f"optimal-{key[:32]}.npz"


def _read_cached(network: Network, idle: bool) -> Solution | None:
    path = _cache_path(network, idle)
    try:
        parts, notes = read_table(path, network)
    except InputError:
        return None
    if notes.get("key") != path.stem:
        return None
    cost, lower_bound, lt_cost = notes["costs"]
    return Solution(Optimum(parts, cost, lower_bound), lt_cost)
