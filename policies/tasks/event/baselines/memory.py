"""An event changes one interacting group, so a rule need not be asked about the others."""

from collections.abc import Callable

import numpy as np

from analytic.core.arrays import BoolArray, IntArray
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
            self._setting, self._flows, self._active = setting, flows.copy(), rule(flows)
            self._group = _independent_groups(network)
            return self._active
        rows, slices = np.nonzero(flows != self._flows)
        is_stale = np.zeros((len(flows), self._group.max() + 1), bool)
        is_stale[rows, self._group[slices]] = True
        is_stale = is_stale[:, self._group]
        fresh = rule(flows * is_stale)
        self._active = np.where(is_stale[:, network.slice_of_channel], fresh, self._active)
        self._flows = flows.copy()
        return self._active


def _independent_groups(network: Network) -> IntArray:
    """Background interference can join groups that no pair of neighbours does."""
    rate_model = network.rate_model
    group = rate_model.slices["group"].astype(np.int64)
    heard = group[network.slice_of_channel][rate_model.background["channel"]]
    spans = np.unique(rate_model.channels[["first_background", "end_background"]]).tolist()
    return group * all(len(set(heard[first:end])) <= 1 for first, end in spans)
