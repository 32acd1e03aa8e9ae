"""The quota task's action for stock algorithms."""

import gymnasium as gym
import numpy as np

from analytic import Network
from analytic.quota.carriers import Quotas, own_quotas
from ranslice_gym.periodic.spaces import ChoiceMode

# A minimum and a maximum, in percent.
LEVELS = ((0, 0), (0, 50), (0, 100), (50, 50), (50, 100), (100, 100))


class Levels(ChoiceMode):
    """For each slice: its own ratios, then each of `LEVELS`."""

    def _set_up(self, network: Network) -> None:
        self.owners = np.arange(network.num_slices)
        self.space = gym.spaces.MultiDiscrete(np.full(network.num_slices, 1 + len(LEVELS)))
        levels = Quotas(*np.transpose(LEVELS)[:, :, None].repeat(network.num_slices, axis=2))
        self._scores = np.vstack([own_quotas(network).actions(), levels.actions()])
        self._entry_of_score = self.owners.repeat(2)
