"""An event changes one interacting group, so a rule need not be asked about the others."""

from collections.abc import Callable

import numpy as np

from analytic.core.arrays import BoolArray, IntArray
from analytic.core.jit import kernel
from analytic.network import Network

# Below this, comparing takes as long as deciding.
_FEWEST_CHANNELS = 50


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
    return group * all(len(set(heard[first:end])) <= 1 for first, end in spans)
