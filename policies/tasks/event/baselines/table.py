"""A table file, run as a policy."""

from pathlib import Path

import numpy as np

from analytic.allocation.scores import scores_for
from analytic.allocation.table import look_up
from analytic.allocation.table_files import read_table
from analytic.core.arrays import FloatArray
from analytic.core.errors import InputError
from analytic.markov.state_space import StateSpace
from analytic.network import Network
from policies.tasks.event.baselines.allocator import Allocator
from ranslice_gym.sim.snapshot import Snapshot


class TablePolicy(Allocator):
    """It idles if some row uses fewer channels than its flows could."""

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
            for numbers, flows in space.chunks():
                owner = network.slice_of_channel[space.channels]
                used = np.add.reduceat(
                    active[numbers], np.searchsorted(owner, space.slices), 1, int
                )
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
