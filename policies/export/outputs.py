"""From a neural network's outputs to an action, or to quotas that a base station takes."""

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor, nn

from analytic.core.errors import InputError
from analytic.network.network import Network, carriers
from analytic.quota.carriers import own_quotas
from policies.agents.constants import constant
from ranslice_gym.sim.spaces import ActionMode


class Action(nn.Module):
    """What `Agent` gives its environment."""

    places: Tensor
    allowed: Tensor
    owners: Tensor
    slices: Tensor

    def __init__(self, mode: ActionMode, network: Network, squash: bool) -> None:
        super().__init__()
        self._space, self._is_masked, self._squash = mode.space, mode.has_masks, squash
        self._is_scale_free = mode.is_scale_free and not squash
        constant(self, "owners", network.slice_of_channel, np.int64)
        if isinstance(mode.space, gym.spaces.MultiDiscrete):
            choices, counts = mode.space.nvec, np.arange(network.channel_count.max() + 1)
            # A slice with fewer choices repeats its last, which then never comes first.
            within = np.minimum(np.arange(choices.max()), choices[:, None] - 1)
            places = (choices.cumsum() - choices)[:, None] + within
            flows = counts[:, None].repeat(len(choices), axis=1)
            constant(self, "places", places, np.int64)
            constant(self, "allowed", mode.masks(flows, np.empty((len(flows), 0), bool))[:, places])
            constant(self, "slices", np.arange(len(choices)), np.int64)

    def forward(self, outputs: Tensor, state: dict[str, Tensor]) -> Tensor:
        """`state` is that of `Counts.cleaned`, where the action has masks."""
        if isinstance(self._space, gym.spaces.MultiDiscrete):
            allowed = self.allowed[state["busy"].long(), self.slices] > 0
            return torch.where(allowed, outputs[self.places], -torch.inf).argmax(1)
        if self._is_masked:
            allowed = state["unplaced"][self.owners] > state["occupied"]
            return torch.where(allowed, outputs, -torch.inf).argmax(0)
        if isinstance(self._space, gym.spaces.Discrete):
            return outputs.argmax(0)
        if self._is_scale_free:
            return outputs / outputs.abs().max().clamp(min=1)
        return outputs.tanh() if self._squash else outputs.clamp(-1, 1)


class OwnDivision(nn.Module):
    """In the control task, a cell with a silent slice has the scenario's own division.

    The mode "shares" cannot name channels, so there it has that division's numbers of them.
    """

    own: Tensor
    together: Tensor

    def __init__(self, mode: ActionMode, network: Network, task: Any) -> None:
        super().__init__()
        resources, home = task.resources(network), carriers(network)[0]
        own = resources.scores(resources.own_decision())[0]
        if not mode.is_scale_free:
            lengths = resources.own_decision().lengths(network.num_slices)[0]
            own = np.append(lengths / lengths.max(), np.zeros(len(resources.cell_names))) - 1
        constant(self, "own", own)
        constant(self, "together", home[mode.owners, None] == home)

    def forward(self, action: Tensor, is_silent: Tensor) -> tuple[Tensor]:
        return (torch.where(self.together @ is_silent.float() > 0, self.own, action),)


class WholeRatios(nn.Module):
    """The quota task's rule for a valid action, in whole percent.

    Where the task leaves a fraction, a dedicated ratio is rounded up, and a minimum that was
    scaled down is rounded down. A silent slice has the scenario's own ratios.
    """

    floors: Tensor
    together: Tensor
    own_least: Tensor
    own_most: Tensor
    choices: Tensor

    def __init__(self, mode: ActionMode, network: Network, step: float) -> None:
        super().__init__()
        scenario, home, self._step = network.scenario, carriers(network)[0], float(step)
        floors = np.ceil([own.dedicated_ratio - 1e-9 for own in scenario.slices]).clip(0)
        spare = 100 - np.bincount(home, floors)[home]
        if (spare < 0).any():
            raise InputError(
                f'cell "{scenario.slices[spare.argmin()].cell}": in whole percent, its dedicated '
                "ratios add up to over 100."
            )
        constant(self, "floors", floors, float)
        constant(self, "together", home[:, None] == home, float)
        least, most = np.floor(np.vstack(own_quotas(network)) + 1e-9)
        constant(self, "own_least", self._fitted(torch.tensor(least), self.floors).numpy(), float)
        # Rounding must not turn a small maximum into a pause.
        constant(self, "own_most", np.maximum(most, own_quotas(network).maximum[0] > 0), float)
        self._is_discrete = isinstance(mode.space, gym.spaces.Discrete)
        if isinstance(mode.space, gym.spaces.Discrete):
            every, unread = np.arange(mode.space.n), np.zeros(0)
            constant(self, "choices", mode.scores(every, every.shape, unread, unread))  # type: ignore[arg-type]

    def forward(self, action: Tensor, is_silent: Tensor) -> tuple[Tensor, Tensor]:
        action = self.choices[action.reshape(1)] if self._is_discrete else action
        percent = (50 * (action.double().reshape(-1, 2) + 1)).clamp(0, 100)
        nearest = (percent / self._step).round() * self._step
        is_whole_carrier = 100 - percent <= (percent - nearest).abs()
        least, most = (nearest + 100 * is_whole_carrier).clamp(max=100).round().unbind(1)
        floors = torch.where(is_silent, self.own_least, self.floors)
        least = self._fitted(torch.where(is_silent, floors, least), floors)
        return least.long(), torch.maximum(
            least, torch.where(is_silent, self.own_most, most)
        ).long()

    def _fitted(self, least: Tensor, floors: Tensor) -> Tensor:
        """A cell's minimums give up the same share of what is above their floors."""
        excess, spare = (least - floors).clamp(min=0), 100 - (self.together * floors).sum(1)
        wanted = torch.maximum((self.together * excess).sum(1), spare).clamp(min=1)
        return floors + (excess * spare / wanted).floor()
