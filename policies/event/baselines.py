"""The event task's allocators that need neither search nor learning."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import InputError, check_seed
from analytic.core.jit import kernel
from analytic.event.greedy import lookup_table
from analytic.event.scores import scores_for
from analytic.event.table import look_up, read_table
from analytic.network.network import Network
from analytic.network.radio.rate_kernels import channel_rates_mbps
from analytic.queueing.state_space import StateSpace
from policies.policy import Policy
from ranslice_gym.sim.snapshot import Snapshot

# Below this, comparing takes as long as deciding.
_FEWEST_CHANNELS = 50


class Allocator(Policy):
    """It can also step another task's environment, as it is scored there."""

    @abstractmethod
    def allocate(self, snapshot: Snapshot) -> FloatArray:
        """`act`, in the event task."""

    def act(self, snapshot: Snapshot) -> FloatArray:
        if snapshot.task:
            return self.for_task(snapshot.network, snapshot.task).act(snapshot)
        return self.allocate(snapshot)


class LastAnswers:
    """Each row's last counts and answer. The results are the rule's own, whatever came before."""

    def __init__(self) -> None:
        self._setting: tuple[object, ...] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {"_setting": None}

    def ask(
        self, network: Network, flows: IntArray, rule: Callable[[IntArray], BoolArray], key: object
    ) -> BoolArray:
        """`key` stands for all else that the rule depends on."""
        if network.num_channels < _FEWEST_CHANNELS:
            return rule(flows)
        if self._setting != (setting := (network, flows.shape, key)):
            self._flows, self._active = np.array(flows, np.int64), rule(flows)
            self._setting, self._group = setting, _independent_groups(network)
            self._channel_group = self._group[network.slice_of_channel]
            self._is_stale = np.zeros((len(flows), self._group.max() + 1), bool)
            return self._active
        asked, self._setting = np.array(flows, np.int64), None
        _keep_stale(asked, self._flows, self._group, self._is_stale)
        fresh = rule(asked)
        _fill_in(fresh, self._active, self._channel_group, self._is_stale)
        self._setting, self._active = setting, fresh
        return fresh


@kernel
def _keep_stale(flows: IntArray, last: IntArray, group: IntArray, is_stale: BoolArray) -> None:
    """Brings `last` up to date, and empties the groups of `flows` that have not changed."""
    for row in range(len(flows)):
        for index in range(is_stale.shape[1]):
            is_stale[row, index] = False
        for index in range(len(group)):
            if flows[row, index] != last[row, index]:
                is_stale[row, group[index]], last[row, index] = True, flows[row, index]
        for index in range(len(group)):
            flows[row, index] *= is_stale[row, np.uint32(group[index])]


@kernel
def _fill_in(fresh: BoolArray, last: BoolArray, group: IntArray, is_stale: BoolArray) -> None:
    for row in range(len(fresh)):
        for channel in range(len(group)):
            fresh[row, channel] |= last[row, channel] > is_stale[row, np.uint32(group[channel])]


def _independent_groups(network: Network) -> IntArray:
    """Background interference can join groups that no pair of neighbours does."""
    rate_model = network.rate_model
    group = rate_model.slices["group"].astype(np.int64)
    heard = group[network.slice_of_channel][rate_model.background["channel"]]
    spans = np.unique(rate_model.channels[["first_background", "end_background"]]).tolist()
    are_apart = all(len(set(heard[first:end])) <= 1 for first, end in spans)
    return group if are_apart else np.zeros_like(group)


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
        channels = np.arange(network.num_channels)
        rates_mbps = channel_rates_mbps(network.rate_model, channels, occupied)
        share_of_clear = rates_mbps / network.clear_rate_mbps[network.slice_of_channel]
        return np.maximum(share_of_clear / 2, occupied).astype(np.float32)


class TablePolicy(Allocator):
    """A table of allocations by flow counts, from a file.

    It idles if some row uses fewer channels than its flows could.
    """

    def __init__(self, path: Path, network: Network) -> None:
        self.name = str(path)
        self._parts = parts = read_table(path, network)[0]
        listed = sorted(index for part in parts for index in part.space.slices.tolist())
        if listed != list(range(network.num_slices)):
            raise InputError(f"{path}: it does not list every slice exactly once.")
        groups = network.rate_model.slices["group"]
        self.separable = all(len(set(groups[part.space.slices])) == 1 for part in parts)
        self.ignores_waiting = all(p.space.shape == p.space.without_waiting().shape for p in parts)
        self.idle = False
        for space, active in parts:
            _check_counts(path, network, space)
            firsts = np.searchsorted(network.slice_of_channel[space.channels], space.slices)
            for numbers, flows in space.chunks():
                used = np.add.reduceat(active[numbers], firsts, 1, int)
                spare = np.minimum(flows, network.channel_count)[:, space.slices] - used
                if (spare < 0).any():
                    row, column = np.argwhere(spare < 0)[0]
                    raise InputError(
                        f"{path}: the row for the counts {flows[row, space.slices].tolist()} gives "
                        f'slice "{network.scenario.slices[space.slices[column]].name}" more '
                        "channels than it has flows."
                    )
                self.idle |= bool(spare.any())

    def allocate(self, snapshot: Snapshot) -> FloatArray:
        return scores_for(look_up(self._parts, snapshot.flows, snapshot.network.num_channels))


def _check_counts(path: Path, network: Network, space: StateSpace) -> None:
    """A table that stops short of a slice's channels was cut, or made for a smaller buffer."""
    needed = np.minimum(network.max_flows, network.channel_count)
    for index, size in zip(space.slices, space.shape, strict=True):
        if size <= needed[index]:
            raise InputError(
                f'{path}: its rows for slice "{network.scenario.slices[index].name}" end at '
                f"{size - 1} flows, and they must reach {needed[index]}."
            )
