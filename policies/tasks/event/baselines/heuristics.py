"""Allocators that need neither search nor learning."""

from functools import partial

import numpy as np

from analytic.allocation.greedy import lookup_table
from analytic.allocation.scores import scores_for
from analytic.core.arrays import FloatArray
from analytic.core.errors import check_seed
from analytic.network import Network
from analytic.radio.rate_kernels import channel_rates_mbps
from policies.tasks.event.baselines.allocator import Allocator
from policies.tasks.event.baselines.memory import LastAnswers
from ranslice_gym.sim.snapshot import Snapshot


class Random(Allocator):
    """A flow takes a uniformly drawn vacant channel and keeps it until it ends."""

    name = "random"
    separable = True
    reads_only_counts = False
    idle = False

    def __init__(self, seed: int = 0) -> None:
        self._reseed(seed)

    def prepare(self, network: Network, idle: bool, seed: int) -> None:
        self._reseed(seed)

    def allocate(self, snapshot: Snapshot) -> FloatArray:
        draws = self._generator.random(snapshot.occupied.shape, dtype=np.float32)
        return np.maximum(draws, snapshot.occupied)

    def _reseed(self, seed: int) -> None:
        # The traffic is drawn from the bare seed; this stream must not repeat it.
        self._generator = np.random.default_rng([seed, 1])


class LookupTable(Allocator):
    """The paper's greedy lookup table. The seed fixes how ties between slices fall."""

    name = "lt"
    separable = True
    ignores_waiting = True
    idle = False

    def __init__(self, seed: int = 0) -> None:
        check_seed(seed)
        self.seed, self._last = seed, LastAnswers()

    def allocate(self, snapshot: Snapshot) -> FloatArray:
        network = snapshot.network
        rule = partial(lookup_table, network.rate_model, seed=self.seed)
        busy = np.minimum(snapshot.flows, network.channel_count)
        return scores_for(self._last.ask(network, busy, rule, self.seed))


class LeastInterfered(Allocator):
    """A flow takes the vacant channel that is fastest now, and keeps it until it ends.

    This is the fair baseline for agents that place flows, since it never reassigns either.
    """

    name = "least-interfered"
    reads_only_counts = False
    idle = False

    def allocate(self, snapshot: Snapshot) -> FloatArray:
        network, occupied = snapshot.network, snapshot.occupied
        rates_mbps = channel_rates_mbps(
            network.rate_model, np.arange(network.num_channels), occupied
        )
        share_of_clear = rates_mbps / network.clear_rate_mbps[network.slice_of_channel]
        return np.maximum(share_of_clear / 2, occupied).astype(np.float32)
