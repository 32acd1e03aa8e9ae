"""The paper's two allocators."""

import numpy as np

from analytic.allocation import scores_for
from analytic.arrays import FloatArray
from analytic.errors import check_seed
from analytic.lookup_table import lookup_table
from analytic.network import Network
from policies.policy import Policy
from ranslice_gym.simulator import Snapshot


class Random(Policy):
    """A flow takes a uniformly drawn vacant channel and keeps it until it ends."""

    name = "random"
    reads_only_counts = False
    idle = False

    def __init__(self, seed: int = 0) -> None:
        self._reseed(seed)

    def prepare(self, network: Network, idle: bool, seed: int) -> None:
        self._reseed(seed)

    def act(self, snapshot: Snapshot) -> FloatArray:
        draws = self._generator.random(snapshot.occupied.shape, dtype=np.float32)
        return np.maximum(draws, snapshot.occupied)

    def _reseed(self, seed: int) -> None:
        # The traffic is drawn from the bare seed; this stream must not repeat it.
        self._generator = np.random.default_rng([seed, 1])


class LookupTable(Policy):
    """The paper's greedy lookup table. The seed fixes how ties between slices fall in each state."""

    name = "lt"
    separable = True
    ignores_waiting = True
    idle = False

    def __init__(self, seed: int = 0) -> None:
        check_seed(seed)
        self.seed = seed

    def act(self, snapshot: Snapshot) -> FloatArray:
        return scores_for(lookup_table(snapshot.network.spectrum, snapshot.flows, self.seed))
