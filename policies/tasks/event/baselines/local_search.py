"""A policy that mends the allocation in force."""

import numpy as np

from analytic.allocation.repair import Running, new_running, repair
from analytic.allocation.scores import scores_for
from analytic.core.arrays import FloatArray
from analytic.metrics.zero_interference import zero_interference
from analytic.network import Network
from policies.tasks.event.baselines.allocator import Allocator
from ranslice_gym.sim.snapshot import Snapshot

# Running rates drift with rounding, and miss changes in the background interference.
_CALLS_BETWEEN_REFRESHES = 64


class LocalSearch(Allocator):
    """The moves of "max-weight", from the channels that are on, and only around what changed."""

    name, reads_only_counts = "local-search", False

    def __init__(self) -> None:
        self._kept: tuple[Network, Running] | None = None
        self._calls = 0

    def prepare(self, network: Network, idle: bool, seed: int) -> None:
        self._kept = None

    def allocate(self, snapshot: Snapshot) -> FloatArray:
        network, occupied = snapshot.network, np.ascontiguousarray(snapshot.occupied, bool)
        flows = np.ascontiguousarray(snapshot.flows, np.int64)
        if not self._kept or self._kept[0] is not network or len(self._kept[1].flows) != len(flows):
            self._kept, self._calls = (network, new_running(network, len(flows))), 0
        refreshes, self._calls = self._calls % _CALLS_BETWEEN_REFRESHES == 0, self._calls + 1
        state = flows, occupied, zero_interference(network).flow_value, bool(snapshot.idle)
        return scores_for(repair(network, *state, self._kept[1], refreshes))
